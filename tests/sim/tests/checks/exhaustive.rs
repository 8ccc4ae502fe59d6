//! Every interleaving of a root and a subordinate, each with one participant.
//!
//! The machines are the production ones. A message, once sent, may arrive any number of times, in
//! any order, or never. Either side may abort at any time, the clock may jump past every limit, and
//! a bounded number of crashes, failed syncs and failed calls strike anywhere.

use std::time::Duration;

use dtm_core::internal::testing::protocol::*;
use stateright::{Checker, Model, Property};

const ROOT: usize = 0;
const SUB: usize = 1;
const REMOTE: usize = 1;
const FAULTS: u8 = 2;
/// Each reply that the root may hear. They are numbered, as are the answers, to be kept as bits.
const VOTES: [Reply; 2] = [Reply::Prepared, Reply::Veto];
const ANSWERS: [AskReply; 3] =
    [AskReply::Known(OutcomeKind::Commit), AskReply::Known(OutcomeKind::Abort), AskReply::NoRecord];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    nodes: [Node; 2],
    /// One bit for each [`Mail`] that has been sent.
    sent: u16,
    now: Time,
    faults: u8,
    /// The outcomes that a store has acted on, or that the caller has heard.
    committed: bool,
    aborted: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Node {
    machine: Option<Machine>,
    restarted: bool,
    pending: Vec<Action>,
    /// The writes that wait, and whether each is forced.
    queue: Vec<(Write, bool)>,
    log: Option<EntryState>,
    log_failed: bool,
    prepared: bool,
    finished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mail {
    Prepare,
    Finish(OutcomeKind),
    Acknowledged,
    Vote(usize),
    AskReply(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Feed(usize, Event),
    /// Carries out a pending action, with the first or second reply that it may have.
    Perform(usize, usize, usize),
    Flush(usize),
    Receive(Mail),
    Recover(usize),
    /// A pending action fails, after or without its effect.
    Fail(usize, usize, bool),
    /// A sync fails, and its record is kept or lost.
    FailSync(usize, bool),
    Crash(usize),
    Jump,
}

struct Protocol;

impl Model for Protocol {
    type State = World;
    type Action = Step;

    fn init_states(&self) -> Vec<World> {
        let node = |role, kinds: &[Kind]| {
            let deadline = Some(Duration::from_secs(60));
            let mut machine = Machine::new(role, Timing::default(), Time::ZERO, deadline);
            kinds.iter().for_each(|kind| _ = machine.join(*kind));
            Node { machine: Some(machine), ..Node::default() }
        };
        let nodes = [
            node(Role::Root, &[Kind::Durable, Kind::Remote]),
            node(Role::Subordinate, &[Kind::Durable]),
        ];
        vec![World {
            nodes,
            sent: 0,
            now: Time::ZERO,
            faults: FAULTS,
            committed: false,
            aborted: false,
        }]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        steps.extend(world.healthy_steps());
        steps.extend((world.now.is_zero()).then_some(Step::Jump));
        for (at, node) in world.nodes.iter().enumerate() {
            steps.push(Step::Feed(at, Event::Abort));
            if world.faults > 0 {
                steps.push(Step::Crash(at));
                for effect in [true, false] {
                    steps
                        .extend((0..node.pending.len()).map(|index| Step::Fail(at, index, effect)));
                    steps.extend(node.queue.first().map(|_| Step::FailSync(at, effect)));
                }
            }
        }
    }

    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        let mut next = world.clone();
        next.take(step);
        (next != *world).then_some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("all agree", |_, world: &World| !(world.committed && world.aborted)),
            Property::always("it can finish", |_, world: &World| world.clone().finishes()),
            Property::sometimes("it commits through a restart", |_, world: &World| {
                world.committed && world.nodes.iter().all(|node| node.restarted && node.finished)
            }),
            Property::sometimes("it aborts after a vote", |_, world: &World| {
                world.aborted && world.nodes[SUB].log.is_some()
            }),
        ]
    }
}

impl World {
    fn healthy_steps(&self) -> Vec<Step> {
        let requests =
            [Mail::Prepare, Mail::Finish(OutcomeKind::Commit), Mail::Finish(OutcomeKind::Abort)];
        let mut steps = vec![Step::Feed(ROOT, Event::End)];
        steps.extend(requests.into_iter().filter(|mail| self.has(*mail)).map(Step::Receive));
        for (at, node) in self.nodes.iter().enumerate() {
            let choices =
                (0..node.pending.len()).flat_map(|index| (0..4).map(move |it| (index, it)));
            steps.extend(choices.map(|(index, choice)| Step::Perform(at, index, choice)));
            steps.extend([Step::Flush(at), Step::Recover(at), Step::Feed(at, Event::Retry)]);
        }
        steps
    }

    /// Whether everything ends once the faults stop, and nodes whose logs failed are restarted.
    fn finishes(mut self) -> bool {
        for at in [ROOT, SUB] {
            if self.nodes[at].log_failed {
                self.take(Step::Crash(at));
            }
        }
        (0..12).any(|_| {
            self.healthy_steps().into_iter().for_each(|step| self.take(step));
            self.nodes
                .iter()
                .all(|node| node.machine.is_none() && node.log.is_none() && node.finished)
        })
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Feed(at, event) => self.feed(at, event),
            Step::Jump => {
                self.now = Duration::from_secs(100);
                [ROOT, SUB].into_iter().for_each(|at| self.feed(at, Event::Tick));
            }
            Step::Perform(at, index, choice) => {
                let action = self.nodes[at].pending.get(index).copied();
                if let Some(event) = action.and_then(|action| self.perform(at, action, choice)) {
                    self.nodes[at].pending.remove(index);
                    self.feed(at, event);
                }
            }
            Step::Fail(at, index, effect) => {
                self.faults -= 1;
                let action = self.nodes[at].pending.remove(index);
                if effect {
                    self.perform(at, action, 0);
                }
                match action {
                    Action::Call(party, _) => self.feed(at, Event::Replied(party, Reply::Failed)),
                    _ => self.feed(at, Event::SuperiorReplied(AskReply::Unreachable)),
                }
            }
            Step::Flush(at) if self.nodes[at].log_failed => {
                self.flush(at, false, Durability::Refused)
            }
            Step::Flush(at) => self.flush(at, true, Durability::Durable),
            Step::FailSync(at, kept) => {
                self.faults -= 1;
                let kept = kept && !std::mem::replace(&mut self.nodes[at].log_failed, true);
                self.nodes[at].log_failed = true;
                self.flush(at, kept, Durability::Unknown);
            }
            Step::Receive(mail) => self.receive(mail),
            Step::Recover(at) if self.nodes[at].machine.is_none() && !self.nodes[at].finished => {
                self.finish(at, OutcomeKind::Abort);
            }
            Step::Recover(_) => {}
            Step::Crash(at) => self.crash(at),
        }
    }

    fn perform(&mut self, at: usize, action: Action, choice: usize) -> Option<Event> {
        let Action::Call(party, call) = action else {
            let answer = match self.nodes[ROOT].machine.as_ref().map(Machine::stage) {
                None => AskReply::NoRecord,
                Some(Stage::Decided(verdict)) => AskReply::Known(verdict),
                Some(_) => AskReply::Pending,
            };
            ANSWERS
                .iter()
                .position(|it| *it == answer)
                .inspect(|it| self.send(Mail::AskReply(*it)));
            let old = ANSWERS
                .get(choice.wrapping_sub(1))
                .filter(|_| self.has(Mail::AskReply(choice - 1)));
            return if choice == 0 { Some(answer) } else { old.copied() }
                .map(Event::SuperiorReplied);
        };
        let reply = match (party, call) {
            (REMOTE, Call::Prepare) => {
                *VOTES.get(choice).filter(|_| self.has(Mail::Vote(choice)))?
            }
            (REMOTE, _) => self.has(Mail::Acknowledged).then_some(Reply::Forget)?,
            (_, Call::Finish(verdict)) => {
                self.finish(at, verdict);
                Reply::Forget
            }
            _ => {
                let vote = *VOTES.get(choice)?;
                self.nodes[at].prepared = vote == Reply::Prepared;
                vote
            }
        };
        Some(Event::Replied(party, reply))
    }

    fn receive(&mut self, mail: Mail) {
        if let Mail::Finish(verdict) = mail {
            self.feed(SUB, Event::Told(verdict));
            if self.nodes[SUB].machine.is_none() {
                self.send(Mail::Acknowledged);
            }
            return;
        }
        self.feed(SUB, Event::End);
        let sub = &self.nodes[SUB];
        match sub.machine.as_ref().filter(|_| !sub.restarted).map(Machine::prepare_reply) {
            Some(None) => {}
            Some(Some(PrepareReply::Prepared)) => self.send(Mail::Vote(0)),
            _ => self.send(Mail::Vote(1)),
        }
    }

    fn feed(&mut self, at: usize, event: Event) {
        let (node, mut actions) = (&mut self.nodes[at], Vec::new());
        let Some(machine) = &mut node.machine else { return };
        machine.handle(self.now, event, &mut actions);
        let stage = machine.stage();
        node.machine.take_if(|machine| machine.is_finished());
        self.committed |= stage == Stage::Decided(OutcomeKind::Commit);
        self.aborted |= stage == Stage::Decided(OutcomeKind::Abort) && !node.restarted;
        for action in actions {
            match action {
                Action::Force(write) => self.nodes[at].queue.push((write, true)),
                Action::Note(write) => self.nodes[at].queue.push((write, false)),
                Action::Call(..) | Action::Ask => self.nodes[at].pending.push(action),
                other => panic!("nothing here should cause {other:?}"),
            }
            match action {
                Action::Call(REMOTE, Call::Finish(verdict)) => self.send(Mail::Finish(verdict)),
                Action::Call(REMOTE, _) => self.send(Mail::Prepare),
                _ => {}
            }
        }
    }

    fn flush(&mut self, at: usize, kept: bool, durability: Durability) {
        let node = &mut self.nodes[at];
        if node.queue.is_empty() {
            return;
        }
        let (write, forced) = node.queue.remove(0);
        if kept {
            node.log = if let Write::Entry(state) = write { Some(state) } else { None };
        }
        if forced {
            self.feed(at, Event::Written(write, durability));
        }
    }

    fn crash(&mut self, at: usize) {
        self.faults = self.faults.saturating_sub(1);
        let Node { log, prepared, finished, .. } = self.nodes[at];
        let (role, kinds) = match at {
            ROOT => (Role::Root, &[Kind::Durable, Kind::Remote][..]),
            _ => (Role::Subordinate, &[Kind::Durable][..]),
        };
        let recover =
            |it| Machine::recovered(role, Timing::default(), self.now, it, kinds.to_vec());
        let machine = log.map(recover);
        self.nodes[at] =
            Node { machine, restarted: true, log, prepared, finished, ..Node::default() };
        self.feed(at, Event::Tick);
    }

    fn finish(&mut self, at: usize, verdict: OutcomeKind) {
        let node = &mut self.nodes[at];
        assert!(node.prepared || verdict == OutcomeKind::Abort, "a commit before the vote");
        node.finished = true;
        self.committed |= verdict == OutcomeKind::Commit;
        self.aborted |= verdict != OutcomeKind::Commit;
    }

    fn send(&mut self, mail: Mail) {
        self.sent |= bit(mail);
    }

    fn has(&self, mail: Mail) -> bool {
        self.sent & bit(mail) != 0
    }
}

fn bit(mail: Mail) -> u16 {
    1 << match mail {
        Mail::Prepare => 0,
        Mail::Acknowledged => 1,
        Mail::Finish(verdict) => 2 + verdict as usize,
        Mail::Vote(vote) => 5 + vote,
        Mail::AskReply(answer) => 7 + answer,
    }
}

#[test]
fn no_interleaving_splits_or_strands_a_commit() {
    let checker = Protocol.checker().threads(2).spawn_dfs().join();
    println!("{} distinct states", checker.unique_state_count());
    checker.assert_properties();
}
