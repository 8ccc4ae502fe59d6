//! The lock table against a model that follows the rules in the slowest, plainest way.

use std::collections::BTreeSet;

use dtm_lock::Mode;
use dtm_lock::internal::{Flags, LockId, Notice, Scope, Table};

#[derive(Clone, Debug)]
struct Lock {
    id: LockId,
    owner: usize,
    name: u8,
    granted: Option<Mode>,
    requested: Option<Mode>,
}

/// Waiting locks stand in the order in which they began to wait.
#[derive(Debug, Default)]
struct Model(Vec<Lock>);

impl Model {
    fn blockers(&self, lock: &Lock, mode: Mode) -> impl Iterator<Item = &Lock> {
        let clashes =
            move |other: &&Lock| other.granted.is_some_and(|held| !held.is_compatible(mode));
        self.0.iter().filter(|other| other.name == lock.name && other.id != lock.id).filter(clashes)
    }

    fn queue(&self, name: u8) -> Vec<&Lock> {
        let mut queue: Vec<_> =
            self.0.iter().filter(|it| it.name == name && it.requested.is_some()).collect();
        queue.sort_by_key(|lock| lock.granted.is_none());
        queue
    }

    fn is_free(&self, lock: &Lock, mode: Mode, flags: Flags) -> bool {
        let queue = self.queue(lock.name);
        let behind = match lock.granted {
            None => !queue.is_empty() && !flags.expedite,
            Some(_) => flags.queue_conversion && queue.iter().any(|it| it.granted.is_some()),
        };
        !behind && self.blockers(lock, mode).next().is_none()
    }

    fn ask(&mut self, mut lock: Lock, mode: Mode, free: bool) {
        *(if free { &mut lock.granted } else { &mut lock.requested }) = Some(mode);
        self.0.retain(|other| other.id != lock.id);
        self.0.push(lock);
        self.settle();
    }

    fn cancel(&mut self, id: LockId) {
        self.0.iter_mut().filter(|lock| lock.id == id).for_each(|lock| lock.requested = None);
        self.0.retain(|lock| lock.granted.or(lock.requested).is_some());
        self.settle();
    }

    fn settle(&mut self) {
        let ready = |model: &Self, lock: &Lock| {
            model.queue(lock.name).first().is_some_and(|first| first.id == lock.id)
                && model.blockers(lock, lock.requested.unwrap()).next().is_none()
        };
        while let Some(place) = self.0.iter().position(|lock| ready(self, lock)) {
            self.0[place].granted = self.0[place].requested.take();
        }
    }

    /// The waits that would remain if each owner that waits for nothing released its locks.
    fn stuck(&self) -> BTreeSet<LockId> {
        let mut stuck: Vec<_> = self.0.iter().filter(|lock| lock.requested.is_some()).collect();
        let held_up = |lock: &Lock, stuck: &[&Lock]| {
            let queue = self.queue(lock.name);
            let mut ahead = queue.iter().take_while(|other| other.id != lock.id);
            ahead.any(|other| stuck.iter().any(|it| it.id == other.id))
                || self
                    .blockers(lock, lock.requested.unwrap())
                    .any(|holder| stuck.iter().any(|it| it.owner == holder.owner))
        };
        while let Some(place) = stuck.iter().position(|lock| !held_up(lock, &stuck)) {
            stuck.remove(place);
        }
        stuck.iter().map(|lock| lock.id).collect()
    }
}

#[test]
fn the_table_grants_as_the_model_does_and_breaks_exactly_the_real_deadlocks() {
    let mut victims = 0;
    for seed in 0..1_500 {
        let (mut rng, mut table, mut model) =
            (fastrand::Rng::with_seed(seed), Table::new(999, 0), Model::default());
        let owners: Vec<_> = (0..6).map(|number| table.add_owner(number, None, false)).collect();
        for _ in 0..80 {
            let (mode, chosen) = (rng.choice(Mode::ALL).unwrap(), rng.choice(&model.0).cloned());
            let mut flags = Flags { no_queue: rng.u8(..6) == 0, ..Flags::default() };
            match (rng.u8(..8), chosen) {
                (0..3, Some(lock)) if lock.requested.is_none() => {
                    flags.queue_conversion = rng.bool() && !lock.granted.unwrap().covers(mode);
                    let free = model.is_free(&lock, mode, flags);
                    assert_eq!(
                        table.convert(lock.id, mode, flags).is_ok(),
                        free || !flags.no_queue
                    );
                    if free || !flags.no_queue {
                        model.ask(lock, mode, free);
                    }
                }
                (3..5, Some(lock)) if lock.requested.is_some() => {
                    table.cancel(lock.id);
                    model.cancel(lock.id);
                }
                (3..5, Some(lock)) => {
                    table.release(lock.id, false);
                    model.0.retain(|other| other.id != lock.id);
                    model.settle();
                }
                _ => {
                    flags.expedite = mode == Mode::NL && rng.bool();
                    let (owner, name) = (rng.usize(..6), rng.u8(..3));
                    let lock =
                        Lock { id: LockId::default(), owner, name, granted: None, requested: None };
                    let free = model.is_free(&lock, mode, flags);
                    let id =
                        table.request(owners[owner], Scope::Namespace(""), &[name], mode, flags);
                    assert_eq!(id.is_ok(), free || !flags.no_queue, "seed {seed}");
                    id.into_iter().for_each(|id| model.ask(Lock { id, ..lock }, mode, free));
                }
            }
            while let Some(notice) = table.next_notice() {
                if let Notice::Victim(id, _) = notice {
                    assert!(
                        model.stuck().contains(&id),
                        "seed {seed}: a needless victim in {model:?}"
                    );
                    model.cancel(id);
                    victims += 1;
                }
            }
            assert!(model.stuck().is_empty(), "seed {seed}: a missed deadlock in {model:?}");
            assert_eq!(table.count(), model.0.len(), "seed {seed}");
            for lock in &model.0 {
                let status = table.status(lock.id).unwrap();
                assert_eq!((status.granted, status.requested), (lock.granted, lock.requested));
            }
        }
    }
    assert!(victims > 1_000);
}

#[test]
fn many_requests_behind_many_holders_cost_their_sum_and_not_their_product() {
    const EACH: usize = 500;
    let mut table = Table::new(usize::MAX, 0);
    for (number, mode) in [Mode::PR; EACH].into_iter().chain([Mode::EX; EACH]).enumerate() {
        let owner = table.add_owner(number as u64, None, false);
        table.request(owner, Scope::Namespace(""), b"hot", mode, Flags::default()).unwrap();
    }
    assert_eq!(std::iter::from_fn(|| table.next_notice()).count(), EACH);
    let waits = serde_json::to_value(table.waits()).unwrap();
    assert_eq!(waits["edges"].as_array().unwrap().len(), EACH + (EACH - 1));
}
