//! Every interleaving of two relays on one outbox with three messages.
//!
//! It is a model of `dtm-rm`'s `outbox/{pass,plan,table}.rs` and `kafka/publisher.rs`, so change them
//! together. The relays ignore the lease. Each may pause for any time or die, at any step and any
//! number of times. Ids commit in any order, the broker may refuse any message at any time, and the
//! database once loses all that relays wrote after some moment.
//!
//! It leaves out waiting for other stores, NATS's waves, and the compaction of Kafka's marks.

mod steps;
mod world;

use stateright::{Checker, HasDiscoveries, Model, Property};
use steps::{Action, Shelf};
use world::{ALL, World};

const NO_LOSS: &str = "a committed message is in the table or with the broker";
const ORDER: &str = "first arrivals are in order by key";
const ONCE: &str = "a broker with marks gets each message once";
const FINISHES: &str = "one relay can finish from here";

/// The lanes of the messages: all of one key, and with another key in between.
const LANES: [[u8; 3]; 2] = [[0, 0, 0], [0, 1, 0]];

#[derive(Clone, Copy)]
struct Outbox {
    broker: Broker,
    lanes: [u8; 3],
    bug: Option<Bug>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Broker {
    /// It takes messages one by one, from anybody. None is in flight behind one of its lane that it
    /// refuses, which RabbitMQ cannot promise.
    Plain,
    /// It takes a batch and its mark together, and only from the producer that was opened last.
    Marking,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    ReadingRowsBeforeTheFence,
    ReopeningWithoutResuming,
    ResumingWithoutReadingMarks,
    NotComparingTheStoredMark,
    /// It stores a new mark without checking that the old one is still there.
    OverwritingTheStoredMark,
    DeletingBeforeTheConfirm,
    KeepingAHighWaterMark,
    NotHoldingLaterRows,
    /// It sends a held row while an earlier one of its lane is still in the flow.
    RetryingAheadOfTheFlow,
    SendingPastARefusal,
}

impl Model for Outbox {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        vec![World::default()]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        if !world.broker.is_out_of_order && !world.broker.has_repeat {
            self.choices(world, actions);
        }
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        let mut world = *world;
        self.apply(&mut world, action);
        // The relays are alike, so this halves the states.
        world.relays.sort();
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NO_LOSS, |_, world: &World| {
                world.committed & !(world.table.rows() | world.broker.arrived) == 0
            }),
            Property::always(ORDER, |_, world: &World| !world.broker.is_out_of_order),
            Property::always(ONCE, |_, world: &World| !world.broker.has_repeat),
            Property::always(FINISHES, |outbox: &Self, world| {
                (0..2).all(|relay| outbox.finishes(*world, relay))
            }),
        ]
    }
}

impl Outbox {
    /// Whether the table empties if all commit, nothing fails, and only this relay goes on.
    fn finishes(&self, mut world: World, relay: usize) -> bool {
        while world.committed != ALL {
            world.commit(world.committed.trailing_ones() as usize);
        }
        for shelf in [Shelf::Flowing, Shelf::Held].into_iter().cycle().take(16) {
            if world.table.rows() == 0 {
                return true;
            }
            self.pass(&mut world, relay, shelf);
        }
        false
    }
}

#[test]
fn no_interleaving_of_relays_loses_reorders_repeats_or_strands_a_message() {
    let mut states = 0;
    for broker in [Broker::Plain, Broker::Marking] {
        for lanes in LANES {
            let checker =
                Outbox { broker, lanes, bug: None }.checker().threads(2).spawn_bfs().join();
            checker.assert_properties();
            states += checker.unique_state_count();
        }
    }
    println!("{states} distinct states of the relays");
}

#[test]
fn each_bug_that_is_planted_in_the_relays_is_caught() {
    use {Broker::*, Bug::*};
    for (bug, broker, broken) in [
        (ReadingRowsBeforeTheFence, Marking, ONCE),
        (ReopeningWithoutResuming, Marking, ONCE),
        (ResumingWithoutReadingMarks, Marking, ONCE),
        (NotComparingTheStoredMark, Marking, ONCE),
        (OverwritingTheStoredMark, Marking, ONCE),
        (DeletingBeforeTheConfirm, Marking, NO_LOSS),
        (DeletingBeforeTheConfirm, Plain, NO_LOSS),
        (KeepingAHighWaterMark, Plain, FINISHES),
        (NotHoldingLaterRows, Marking, ORDER),
        (NotHoldingLaterRows, Plain, ORDER),
        (RetryingAheadOfTheFlow, Marking, ORDER),
        (RetryingAheadOfTheFlow, Plain, ORDER),
        (SendingPastARefusal, Plain, ORDER),
    ] {
        let checker = Outbox { broker, lanes: LANES[0], bug: Some(bug) }.checker();
        let checker =
            checker.finish_when(HasDiscoveries::AnyOf([broken].into())).spawn_bfs().join();
        let path =
            checker.discovery(broken).unwrap_or_else(|| panic!("missed {bug:?}, {broker:?}"));
        println!("caught {bug:?}, {broker:?}: {:?}", path.into_actions());
    }
}
