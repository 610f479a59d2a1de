//! One open page: a picture of the plant ten times a second, its commands, and its jog.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, SystemTime},
};

use axum::extract::ws::{Message, WebSocket};
use futures_util::{SinkExt, StreamExt, stream::SplitSink};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::{Site, guard::Visitor};
use crate::{
    axis::{Client, CommandCode, Outcome, Ticket},
    bus::Sender,
    config::Role,
    north::control::Action,
    plant::{JogLimits, LeaseEnd, LogEvent, Target},
    sim::Mishap,
    support::{hex, now},
};

const EVERY: Duration = Duration::from_millis(100);
/// A jog is stopped when the page has not asked for it for this long.
const JOG_HOLD: Duration = Duration::from_millis(500);
/// A motion asked for by a page whose picture is older than this was held up on its way.
const FRESH: Duration = Duration::from_secs(1);
const SILENT_PAGE: Duration = Duration::from_secs(90);
const FRAMES_SHOWN: usize = 60;
const CLIENTS_SHOWN: usize = 100;
const MAX_FOLLOWED: usize = 16;

#[derive(serde::Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    /// `seen`: the clock of the last picture that the page has.
    Act {
        action: Action,
        seen: u64,
    },
    Jog {
        name: String,
        velocity: f64,
        seen: u64,
    },
    Simulate {
        name: String,
        mishap: Mishap,
        on: bool,
    },
    Hold(u64),
    Release,
    /// The bus whose frames to show.
    Watch(Option<usize>),
    Here,
}

struct Page<'a> {
    site: &'a Site,
    visitor: Visitor,
    client: Client,
    opened: Instant,
    watched: Mutex<Option<usize>>,
    /// Its own commands whose end it has yet to be told.
    followed: Mutex<Vec<Vec<Ticket>>>,
    notices: Mutex<Vec<String>>,
}

/// However the page has ended, its runs and jogs end with it.
impl Drop for Page<'_> {
    fn drop(&mut self) {
        self.end_leases(LeaseEnd::SessionClosed);
    }
}

pub async fn serve(site: &Site, visitor: Visitor, socket: WebSocket) {
    let _heartbeat = site.gateway.share_servers_heartbeat();
    let client_handle = site.gateway.clients.register("web", visitor.name());
    let client =
        Client::Web { page: site.pages_opened.fetch_add(1, Relaxed) + 1, who: visitor.name().into() };
    let page = Page {
        site,
        visitor,
        client,
        opened: Instant::now(),
        watched: Mutex::default(),
        followed: Mutex::default(),
        notices: Mutex::default(),
    };
    let (sink, mut requests) = socket.split();
    // Side by side, so that a send that hangs cannot delay a stop.
    let listen = async {
        let mut jog_axis = None;
        loop {
            match timeout(SILENT_PAGE, requests.next()).await {
                Ok(Some(Ok(Message::Text(text)))) if page.still_logged_in() => {
                    client_handle.touch();
                    site.gateway.renew_leases(&page.client);
                    let obeyed = serde_json::from_str(&text)
                        .map_err(|error| error.to_string())
                        .and_then(|request| page.obey(request, &mut jog_axis));
                    let mut notices = page.notices.lock();
                    let room = notices.len() < MAX_FOLLOWED;
                    notices.extend(obeyed.err().filter(|_| room));
                }
                Ok(Some(Ok(Message::Ping(_) | Message::Pong(_)))) => {}
                _ => return,
            }
        }
    };
    tokio::select! {
        () = listen => {}
        _ = page.show(sink) => {}
    }
}

impl Page<'_> {
    fn clock(&self) -> u64 {
        self.opened.elapsed().as_millis() as u64
    }

    fn age_of(&self, picture: u64) -> Duration {
        Duration::from_millis(self.clock().abs_diff(picture))
    }

    fn still_logged_in(&self) -> bool {
        self.visitor.token.as_ref().is_none_or(|token| self.site.sessions.user(token).is_some())
            && self.visitor.role(self.site) >= Role::Viewer
    }

    fn end_leases(&self, cause: LeaseEnd) {
        self.site.gateway.update(|plant| plant.end_leases(|holder| *holder == self.client, cause));
    }

    /// `jog_axis` is the axis of the page's latest jog.
    fn obey(&self, request: Request, jog_axis: &mut Option<usize>) -> Result<(), String> {
        let (gateway, client) = (&self.site.gateway, &self.client);
        match request {
            Request::Act { action, seen } => {
                self.require_permission(&action, seen)?;
                let started = gateway.update(|plant| action.perform(plant, &gateway.config, client));
                self.follow(started.map_err(|missing| missing.to_string())?.1);
            }
            Request::Jog { name, velocity, seen } => {
                gateway.update(|plant| plant.stop_jogs(client));
                let axis = gateway.config.axis_named(&name).map_err(|missing| missing.to_string());
                self.require_permission(
                    &Action::Command { name, code: CommandCode::MoveVelocity, setpoints: Vec::new() },
                    seen,
                )?;
                let (axis, limits) =
                    (*jog_axis.insert(axis?), JogLimits { timeout: JOG_HOLD, max_duration: JOG_HOLD });
                self.follow(gateway.update(|plant| plant.start_jog(axis, client, velocity, limits)));
            }
            Request::Simulate { name, mishap, on } => self.simulate(&name, mishap, on)?,
            Request::Hold(seen)
                if self.age_of(seen) <= FRESH
                    && let Some(axis) = *jog_axis =>
            {
                gateway.update(|plant| plant.extend_jog(axis, client, JOG_HOLD, now()));
            }
            Request::Hold(_) | Request::Release => drop(gateway.update(|plant| plant.stop_jogs(client))),
            Request::Watch(bus) => *self.watched.lock() = bus,
            Request::Here => {}
        }
        Ok(())
    }

    fn simulate(&self, name: &str, mishap: Mishap, on: bool) -> Result<(), String> {
        self.visitor.needs(self.site, Role::Operator, "simulate faults").map_err(|(_, words)| words)?;
        let (gateway, simulator) =
            (&self.site.gateway, self.site.simulator.as_ref().ok_or("the drives are not simulated")?);
        let axis = gateway.config.axis_named(name).map_err(|missing| missing.to_string())?;
        if Mishap::of(&gateway.config.axes[axis].settings).all(|own| own != mishap) {
            return Err(format!("axis {name} has no such switch"));
        }
        if simulator.mishaps(axis).contains(&mishap) != on {
            simulator.set_mishap(axis, mishap, on, now());
            let words = format!(
                "{} {} a simulated {}",
                self.client,
                if on { "begins" } else { "ends" },
                mishap.in_words()
            );
            gateway.record(LogEvent::Mishap { axis, words });
        }
        Ok(())
    }

    fn require_permission(&self, action: &Action, seen: u64) -> Result<(), String> {
        let what = match action {
            Action::Command { code: CommandCode::TeachPreset, .. } => "teach presets",
            _ if action.role() == Role::Engineer => "change parameters",
            _ => "command",
        };
        self.visitor.needs(self.site, action.role(), what).map_err(|(_, words)| words)?;
        let is_stop = matches!(action, Action::Command { code, .. } if code.is_stop_or_disable());
        if !is_stop && self.age_of(seen) > FRESH {
            return Err("the command was held up on its way, and is not carried out".to_owned());
        }
        Ok(())
    }

    fn follow(&self, tickets: Vec<Ticket>) {
        let mut followed = self.followed.lock();
        if followed.len() == MAX_FOLLOWED {
            followed.remove(0);
        }
        followed.push(tickets);
    }

    async fn show(&self, mut sink: SplitSink<WebSocket, Message>) -> Option<()> {
        let (mut tick, mut may_command) = (interval(EVERY), true);
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while self.still_logged_in() {
            tick.tick().await;
            let could_command =
                std::mem::replace(&mut may_command, self.visitor.role(self.site) >= Role::Operator);
            if could_command && !may_command {
                self.end_leases(LeaseEnd::WriteAccessRevoked);
            }
            timeout(super::PATIENCE, sink.send(Message::text(self.picture().to_string())))
                .await
                .ok()?
                .ok()?;
        }
        None
    }

    fn picture(&self) -> Value {
        let (gateway, config) = (&self.site.gateway, &self.site.gateway.config);
        let (overview, groups, frames, reloads) = {
            let plant = gateway.read();
            let frames = self
                .watched
                .lock()
                .and_then(|bus| plant.buses.get(bus))
                .map(|bus| bus.trace.last(FRAMES_SHOWN).rev().cloned().collect::<Vec<_>>());
            let groups: Vec<_> = (0..config.groups.len())
                .filter_map(|group| plant.status(Target::Group(group), now()))
                .collect();
            (plant.overview(now()), groups, frames.unwrap_or_default(), plant.reloads())
        };
        let name = |axis: usize| &config.axes[axis].settings.name;
        let frames = frames.iter().map(|frame| json!({ "time": milliseconds(frame.time), "sent": frame.sender == Sender::Master, "hex": hex(&frame.bytes), "words": frame.in_words(config) }));
        let recent = self.site.recent.lock();
        let commands = recent.iter().filter_map(|entry| {
            let (ticket, axis) = (entry.event.ticket()?, entry.event.axis()?);
            let outcome = ticket.outcome();
            Some(json!({ "time": milliseconds(entry.time), "axis": name(axis), "what": ticket.what(), "client": ticket.client().to_string(), "status": outcome.status(), "outcome": outcome.to_string() }))
        });
        let mut notices = std::mem::take(&mut *self.notices.lock());
        for tickets in self
            .followed
            .lock()
            .extract_if(.., |tickets| tickets.iter().all(|ticket| !ticket.outcome().is_busy()))
        {
            if let (Some(outcome @ Outcome::Error(_)), Some(ticket)) =
                (Outcome::of_all(&tickets), tickets.first())
            {
                notices.push(format!("{}: {outcome}", ticket.what()));
            }
        }
        let mut clients = gateway.clients.list();
        let connected = clients.len();
        clients.truncate(CLIENTS_SHOWN);
        let mishaps =
            self.site.simulator.as_ref().map(|simulator| {
                (0..config.axes.len()).map(|axis| simulator.mishaps(axis)).collect::<Vec<_>>()
            });
        json!({
            "reloads": reloads,
            "mishaps": mishaps,
            "clock": self.clock(),
            "axes": overview.axes,
            "groups": groups.iter().map(|group| json!({ "state": group.state, "flags": group.flags, "fault": group.fault })).collect::<Value>(),
            "buses": overview.buses,
            "frames": frames.collect::<Value>(),
            "clients": clients,
            "connected": connected,
            "commands": commands.collect::<Value>(),
            "notices": notices,
        })
    }
}

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
