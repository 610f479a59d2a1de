//! What a reload of the file does to the nodes, the endpoints and the sessions.

use std::sync::Arc;

use crate::{
    config::Role,
    north::opcua::{attributes::Source, server::Server},
    plant::Target,
};

impl Server {
    /// Comes before each request, so that none is served by the rights that a reload has taken away.
    pub fn follow_reload(&mut self) {
        if !self.reloads.has_changed().unwrap_or(false) {
            return;
        }
        let new = self.reloads.borrow_and_update().clone();
        let old = std::mem::replace(&mut self.config, new.clone());
        let has_changed = |axis: &usize| !Arc::ptr_eq(&old.axes[*axis].settings, &new.axes[*axis].settings);
        let axes: Vec<_> = (0..new.axes.len()).filter(has_changed).collect();
        if !axes.is_empty() {
            Arc::make_mut(&mut self.space).follow(&new, &axes);
            self.recent_reads = Default::default();
        }
        if let Some(opcua) = &new.opcua {
            self.endpoints = self.endpoints.for_config(opcua, !new.users.is_empty());
        }
        let mut ended = Vec::new();
        for (id, session) in &mut self.sessions {
            let Some(login) = &mut session.login else { continue };
            login.role = login.account.as_ref().map_or(self.endpoints.anonymous, |user| new.role_of(user));
            if login.role < Role::Operator {
                self.gateway.update(|plant| login.blocks.revoke_write_access(plant));
            }
            ended.extend((login.role == Role::None).then_some(*id));
        }
        ended.into_iter().for_each(|id| self.end_session(id));
        let units = axes.into_iter().map(|axis| Source::Unit(Target::Axis(axis)));
        self.subscriptions.note_change(units.chain([Source::Login]));
        self.waker.notify_one();
    }
}
