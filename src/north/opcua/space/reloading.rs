//! An axis's nodes after a reload: its ranges change, and presets come and go.

use std::collections::HashSet;

use super::{Fixed, Id, NodeIndex, Space, model, variant};
use crate::config::Config;

impl Space {
    pub fn follow(&mut self, config: &Config, axes: &[usize]) {
        for nodes in axes.iter().map(|axis| model::nodes_of_axis(config, *axis)) {
            let wanted: HashSet<_> = nodes.iter().map(|node| node.path.as_bytes()).collect();
            let root = nodes.first().and_then(|axis| self.find(Id::Own(axis.path.as_bytes())));
            let mut unseen = Vec::from_iter(root);
            while let Some(node) = unseen.pop() {
                unseen.extend(self.members(node));
                if matches!(Id::from(&self[node].id), Id::Own(path) if !wanted.contains(path)) {
                    self.retire(node);
                }
            }
            for node in nodes {
                match (self.find(Id::Own(node.path.as_bytes())), node.class.clone()) {
                    (None, _) => self.add_own(node),
                    (Some(known), model::Class::Variable { constant: Some(value), .. }) => {
                        self.node_mut(known).fixed = Fixed::Value(variant(value).into());
                    }
                    (Some(_), _) => {}
                }
            }
        }
    }

    fn retire(&mut self, node: NodeIndex) {
        for reference in std::mem::take(&mut self.node_mut(node).references) {
            self.node_mut(reference.target).references.retain(|back| back.target != node);
        }
        if let Id::Own(path) = Id::from(&self.nodes[node.0 as usize].id) {
            self.retired.extend(self.own.remove_entry(path));
        }
        self.node_mut(node).fixed = Fixed::Unreadable;
    }
}
