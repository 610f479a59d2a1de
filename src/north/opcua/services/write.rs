//! Write (5.10.4): sorting one request into command blocks, at a bounded cost to the plant.

use std::collections::{HashMap, HashSet};

use opcua_types::{StatusCode, Variant};

use crate::{
    axis::{CommandCode, Ticket},
    map::{Field, Value},
    north::opcua::{
        attributes::{Address, Source},
        encoding::{Result, Writer},
        limits,
        server::{Continuation, Request, Served, Server},
        session::Login,
        space::{Binding, NodeIndex},
        values,
    },
    plant::Target,
    support::now,
};

/// Enough for a 0, a stop and a new command. Each word may command a hundred axes.
const MAX_WORDS: usize = 4;

/// A write that may go ahead.
type Admitted = Result<(Target, Field, Value)>;

struct Write {
    /// Also if the rest of the address is wrong.
    node: Option<NodeIndex>,
    address: Result<Address>,
    value: Variant,
    status: StatusCode,
}

impl Server {
    pub fn write(&mut self, request: &mut Request<'_>, _: &mut Vec<u8>) -> Result<Served> {
        let writes = request.body.operations(limits::OPERATIONS, |each| {
            let id = each.id()?;
            let (node, address) =
                (self.space.find(id), Address::find(&self.space, id, each.u32()?, each.bytes()?));
            each.data_value().map(|(value, status)| Write { node, address, value, status })
        })?;
        let login = self.login(request)?;
        let mut admitted: Vec<_> = writes.iter().map(|write| self.admit_write(login, write)).collect();
        let refused = writes.iter().zip(&admitted).filter(|(_, admitted)| admitted.is_err());
        let spoilt = refused.filter_map(|(write, _)| match self.space[write.node?].binding {
            Binding::Point(target, _) => Some(target),
            _ => None,
        });
        let spoilt = spoilt.collect();
        screen_words(&mut admitted, &spoilt);
        let mut results: Vec<_> =
            admitted.iter().map(|write| write.as_ref().err().copied().unwrap_or_default()).collect();
        let waiting = self.start_writes(request, admitted, &mut results)?;
        Ok(Served::Later(Box::pin(async move {
            for (number, ticket) in waiting {
                results[number] = values::status_of(&ticket.ended().await);
            }
            Box::new(move |_: &mut Self, out: &mut Vec<u8>| {
                out.put_results(&results);
                Ok(())
            }) as Continuation
        })))
    }

    fn admit_write(&self, login: &Login, write: &Write) -> Admitted {
        let address = write.address.as_ref().map_err(|status| *status)?;
        let node = &self.space[address.node];
        let ((target, field), needed) = address.point.zip(node.role).ok_or(StatusCode::BadNotWritable)?;
        let value = values::checked(field.kind(), &write.value);
        // Roles hold for the command word as they do for the methods.
        let of_command = match (field, &value) {
            (Field::Word, Ok(Value::Whole(word))) => {
                CommandCode::of_word(*word as u16).and_then(|code| Field::Method(code).role())
            }
            _ => None,
        };
        login.require(of_command.unwrap_or(needed), &self.gateway, || {
            format!("write {}", node.id.identifier)
        })?;
        if address.range.is_some() || !write.status.is_good() {
            return Err(StatusCode::BadWriteNotSupported);
        }
        Ok((target, field, value?))
    }

    /// Returns what the drives have yet to take, by the write's number.
    fn start_writes(
        &mut self,
        request: &Request<'_>,
        admitted: Vec<Admitted>,
        results: &mut [StatusCode],
    ) -> Result<Vec<(usize, Ticket)>> {
        let (gateway, stale) = (self.gateway.clone(), request.staleness());
        let login = self.session(request.session)?.login.as_mut().ok_or(StatusCode::BadSessionIdInvalid)?;
        let (client, mut waiting, mut blocks) = (&login.client, Vec::new(), Vec::new());
        // The plant is held for one write or one block at a time, however many the request has.
        for (number, write) in admitted.into_iter().enumerate() {
            let tickets = match write {
                Err(_) => continue,
                Ok((Target::Axis(axis), Field::Parameter(index), Value::Whole(value))) => {
                    gateway.update(|plant| plant.write_parameters(axis, client, &[(index, value)]))
                }
                Ok((Target::Axis(axis), Field::DigitalOutput(bit), Value::Bool(on))) => {
                    vec![gateway.update(|plant| {
                        plant.write_outputs(axis, client, 1 << bit, u16::from(on) << bit, None)
                    })]
                }
                Ok((target, field, value)) => {
                    BlockWrites::add(&mut blocks, target, number, field, value);
                    continue;
                }
            };
            for ticket in tickets {
                match ticket.outcome() {
                    outcome if outcome.is_busy() => waiting.push((number, ticket)),
                    outcome => results[number] = values::status_of(&outcome),
                }
            }
        }
        for BlockWrites { target, values, watchdog } in &blocks {
            let granted =
                gateway.update(|plant| login.blocks.write(plant, *target, values, stale.as_ref(), now()));
            if !granted && let Some(number) = watchdog {
                results[*number] = StatusCode::BadLocked;
            }
        }
        self.subscriptions.note_change(blocks.iter().map(|block| Source::Unit(block.target)));
        self.waker.notify_one();
        Ok(waiting)
    }
}

fn word_of(write: &Admitted) -> Option<(Target, u16)> {
    match write {
        Ok((target, Field::Word, Value::Whole(word))) => Some((*target, *word as u16)),
        _ => None,
    }
}

/// Refuses the words that must not run. A block's stop always does, and once is enough.
/// `spoilt`: the blocks of which a write has been refused.
fn screen_words(writes: &mut [Admitted], spoilt: &HashSet<Target>) {
    let mut counts = HashMap::<Target, usize>::new();
    writes.iter().filter_map(word_of).for_each(|(target, _)| *counts.entry(target).or_default() += 1);
    let mut stops = HashSet::new();
    for write in writes {
        let Some((target, word)) = word_of(write) else { continue };
        let stop = CommandCode::of_word(word).filter(|code| code.is_stop());
        if counts[&target] > MAX_WORDS && stop.is_none_or(|stop| !stops.insert((target, stop))) {
            *write = Err(StatusCode::BadTooManyOperations);
        } else if stop.is_none() && word != 0 && spoilt.contains(&target) {
            // With one of its setpoints refused, a command would run with an old one.
            *write = Err(StatusCode::BadOperationAbandoned);
        }
    }
}

/// What a request writes to one block: each of its words, and the last value of every other field.
struct BlockWrites {
    target: Target,
    values: Vec<(Field, Value)>,
    /// The number of its first write to the watchdog.
    watchdog: Option<usize>,
}

impl BlockWrites {
    fn add(blocks: &mut Vec<Self>, target: Target, number: usize, field: Field, value: Value) {
        let at = blocks.iter().position(|block| block.target == target).unwrap_or_else(|| {
            blocks.push(Self { target, values: Vec::new(), watchdog: None });
            blocks.len() - 1
        });
        let block = &mut blocks[at];
        block.values.retain(|(other, _)| *other != field || field == Field::Word);
        block.values.push((field, value));
        block.watchdog = block.watchdog.or((field == Field::Watchdog).then_some(number));
    }
}
