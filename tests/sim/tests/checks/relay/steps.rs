//! What can happen. Each step of a relay is one statement or one call to the broker.

use super::world::{ALL, Disk, MESSAGES, Moved, Relay, Set, Settlement, Stage, World, each};
use super::{Broker, Bug, Outbox};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Insert(usize),
    Commit(usize),
    /// Nothing reaches the database's disk from now until it crashes.
    StopFlushing,
    Crash,
    Relay(usize, Step),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    ReadMark,
    /// It opens a producer, and reads the broker's marks.
    Fence,
    /// It reads a page of at most this many rows.
    Read(Shelf, usize),
    /// The broker takes the next message, or all if it keeps marks.
    Send,
    Refuse(usize),
    /// The broker fails, and the rest of the batch gets no answer.
    Fail,
    Settle,
    /// A new one takes its place. It also stands for a statement that fails, or a reply that is lost.
    Die,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shelf {
    Flowing,
    Held,
}

impl Outbox {
    pub fn choices(&self, world: &World, actions: &mut Vec<Action>) {
        actions.extend(each(ALL & !world.inserted).take(1).map(Action::Insert));
        if matches!(world.disk, Disk::Behind(_)) {
            actions.push(Action::Crash);
        } else {
            actions.extend(each(world.inserted & !world.committed).map(Action::Commit));
            actions.extend((world.disk == Disk::Current).then_some(Action::StopFlushing));
        }
        for (number, relay) in world.relays.iter().enumerate() {
            let mut offer = |step| actions.push(Action::Relay(number, step));
            offer(Step::Die);
            offer(self.usual_step(relay, Shelf::Flowing));
            if let Step::Read(..) = self.usual_step(relay, Shelf::Flowing) {
                (1..MESSAGES).for_each(|limit| offer(Step::Read(Shelf::Flowing, limit)));
                (1..=MESSAGES).for_each(|limit| offer(Step::Read(Shelf::Held, limit)));
            }
            if relay.stage == Stage::Sending {
                let at_once = if self.broker == Broker::Marking { MESSAGES } else { 1 };
                each(relay.batch).take(at_once).for_each(|message| offer(Step::Refuse(message)));
                offer(Step::Fail);
            }
        }
    }

    pub fn apply(&self, world: &mut World, action: Action) {
        match action {
            Action::Insert(message) => {
                world.inserted |= 1 << message;
                world.follows[message] = world.committed & self.lane_of(message);
            }
            Action::Commit(message) => world.commit(message),
            Action::StopFlushing => world.disk = Disk::Behind(world.table),
            Action::Crash => {
                if let Disk::Behind(table) = std::mem::replace(&mut world.disk, Disk::HasCrashed) {
                    world.table = table;
                }
            }
            Action::Relay(number, step) => {
                let mut relay = world.relays[number];
                self.step(world, &mut relay, step);
                world.relays[number] = relay;
            }
        }
    }

    /// The relay goes on with no fault until it is idle.
    pub fn pass(&self, world: &mut World, number: usize, shelf: Shelf) {
        loop {
            self.apply(world, Action::Relay(number, self.usual_step(&world.relays[number], shelf)));
            if world.relays[number].stage == Stage::Idle {
                return;
            }
        }
    }

    fn usual_step(&self, relay: &Relay, shelf: Shelf) -> Step {
        match relay.stage {
            Stage::Idle if self.broker == Broker::Marking && relay.footing.is_none() => {
                Step::ReadMark
            }
            Stage::Idle => Step::Read(shelf, MESSAGES),
            Stage::Fencing(_) => Step::Fence,
            Stage::Sending => Step::Send,
            Stage::Settling => Step::Settle,
        }
    }

    fn step(&self, world: &mut World, relay: &mut Relay, step: Step) {
        match (step, relay.stage) {
            (Step::Die, _) => *relay = Relay::default(),
            (Step::ReadMark, _) => {
                relay.stage = Stage::Fencing(world.table.mark);
                if self.has(Bug::ReadingRowsBeforeTheFence) {
                    relay.read_early = world.table.flowing;
                }
            }
            (Step::Fence, Stage::Fencing(from)) => {
                open_producer(world, relay);
                let to = world.broker.mark();
                if !self.has(Bug::ResumingWithoutReadingMarks) {
                    relay.settlement.sent = world.broker.rows_since(from);
                }
                relay.settlement.moved = Some(Moved { from, to });
                (relay.footing, relay.stage) = (Some(to), Stage::Settling);
            }
            (Step::Fence, _) => unreachable!("it has read no mark"),
            (Step::Read(shelf, limit), _) => self.read(world, relay, shelf, limit),
            (Step::Send, _) if self.broker == Broker::Marking => self.send_with_mark(world, relay),
            (Step::Send, _) => {
                let message = relay.batch.trailing_zeros() as usize;
                world.arrive(message);
                relay.settlement.sent |= 1 << message;
                relay.batch &= !(1 << message);
            }
            (Step::Refuse(message), _) => {
                relay.settlement.refused |= 1 << message;
                relay.batch &= match self.broker {
                    // Its transaction aborts, and the others get no answer.
                    Broker::Marking => 0,
                    Broker::Plain if self.has(Bug::SendingPastARefusal) => !(1 << message),
                    Broker::Plain => !self.lane_of(message),
                };
            }
            (Step::Fail, _) => fail(relay),
            (Step::Settle, _) => self.settle(world, relay),
        }
        if relay.stage == Stage::Sending && relay.batch == 0 {
            let is_empty = relay.settlement == Settlement::default();
            relay.stage = if is_empty { Stage::Idle } else { Stage::Settling };
        }
    }

    /// `Table::page` and `Plan::new`.
    fn read(&self, world: &mut World, relay: &mut Relay, shelf: Shelf, limit: usize) {
        let (table, early) = (world.table, std::mem::take(&mut relay.read_early));
        if !self.has(Bug::NotComparingTheStoredMark)
            && relay.footing.take_if(|mark| *mark != table.mark).is_some()
        {
            return;
        }
        let page = match shelf {
            Shelf::Flowing if early != 0 => early,
            Shelf::Flowing => table.flowing & !relay.below_high_water,
            Shelf::Held if self.has(Bug::RetryingAheadOfTheFlow) => table.held,
            Shelf::Held => {
                set(each(table.held).filter(|it| each(table.flowing).all(|other| *it < other)))
            }
        };
        let mut stopped = 0;
        for message in each(page).take(limit) {
            let (own, lane) = (1 << message, self.lane_of(message));
            if shelf == Shelf::Flowing
                && table.held & lane != 0
                && !self.has(Bug::NotHoldingLaterRows)
            {
                relay.settlement.behind_held |= own;
            } else if stopped & own == 0 {
                stopped |= if table.tried & own != 0 { lane } else { 0 };
                relay.batch |= own;
            }
        }
        if self.has(Bug::DeletingBeforeTheConfirm) {
            world.table.delete(relay.batch);
        }
        relay.stage = Stage::Sending;
    }

    /// `Publisher::publish`.
    fn send_with_mark(&self, world: &mut World, relay: &mut Relay) {
        if self.has(Bug::ReopeningWithoutResuming) {
            open_producer(world, relay);
        }
        let Some(from) = relay.footing.filter(|_| relay.has_producer) else { return fail(relay) };
        let batch = std::mem::take(&mut relay.batch);
        if world.broker.arrived & batch != 0 {
            world.broker.has_repeat = true;
        } else {
            world.broker.batches[usize::from(world.broker.mark())] = batch;
        }
        each(batch).for_each(|message| world.arrive(message));
        let to = world.broker.mark();
        (relay.settlement.sent, relay.settlement.moved) = (batch, Some(Moved { from, to }));
        relay.footing = Some(to);
    }

    /// `Table::settle`.
    fn settle(&self, world: &mut World, relay: &mut Relay) {
        let Settlement { sent, behind_held, refused, moved } =
            std::mem::take(&mut relay.settlement);
        let table = &mut world.table;
        if let Some(Moved { from, to }) = moved
            && (table.mark == from || self.has(Bug::OverwritingTheStoredMark))
        {
            table.mark = to;
        }
        table.delete(sent);
        table.hold(behind_held | refused);
        table.tried |= refused & table.held;
        if self.has(Bug::KeepingAHighWaterMark) {
            relay.below_high_water |= set((0..MESSAGES).filter(|message| sent >> message != 0));
        }
        relay.stage = Stage::Idle;
    }

    fn lane_of(&self, message: usize) -> Set {
        set((0..MESSAGES).filter(|other| self.lanes[*other] == self.lanes[message]))
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }
}

fn open_producer(world: &mut World, relay: &mut Relay) {
    world.relays.iter_mut().for_each(|other| other.has_producer = false);
    relay.has_producer = true;
}

/// What the pass has learned is still settled.
fn fail(relay: &mut Relay) {
    (relay.batch, relay.footing, relay.has_producer) = (0, None, false);
}

fn set(messages: impl Iterator<Item = usize>) -> Set {
    messages.fold(0, |set, message| set | 1 << message)
}
