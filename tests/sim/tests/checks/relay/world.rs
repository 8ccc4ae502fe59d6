//! The state of the model: the database, the broker and the relays.

/// A message's id is its number, and they are taken in that order.
pub const MESSAGES: usize = 3;
pub const ALL: Set = (1 << MESSAGES) - 1;

/// One bit for each message.
pub type Set = u8;
/// How many batches the broker had taken.
pub type Mark = u8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    /// The messages that have their ids.
    pub inserted: Set,
    pub committed: Set,
    /// For each message, those of its lane that had committed when it took its id.
    pub follows: [Set; MESSAGES],
    pub table: Table,
    pub disk: Disk,
    pub broker: Received,
    pub relays: [Relay; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Table {
    pub flowing: Set,
    pub held: Set,
    /// Those that have been refused.
    pub tried: Set,
    pub mark: Mark,
}

/// The relays do not wait for their writes to be durable. The application's commits do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Disk {
    #[default]
    Current,
    /// A crash will bring the table back to this.
    Behind(Table),
    HasCrashed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Received {
    pub arrived: Set,
    /// The rows that each batch's mark lists.
    pub batches: [Set; MESSAGES + 1],
    pub is_out_of_order: bool,
    pub has_repeat: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Relay {
    /// `None` if it must resume.
    pub footing: Option<Mark>,
    /// Its producer is the one that was opened last.
    pub has_producer: bool,
    pub stage: Stage,
    /// What it is yet to send.
    pub batch: Set,
    pub settlement: Settlement,
    /// Only a planted bug uses each of these.
    pub read_early: Set,
    pub below_high_water: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    #[default]
    Idle,
    /// It has read this mark from the table.
    Fencing(Mark),
    Sending,
    Settling,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Settlement {
    pub sent: Set,
    pub behind_held: Set,
    pub refused: Set,
    pub moved: Option<Moved>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moved {
    pub from: Mark,
    pub to: Mark,
}

impl World {
    pub fn commit(&mut self, message: usize) {
        self.committed |= 1 << message;
        self.table.flowing |= 1 << message;
    }

    pub fn arrive(&mut self, message: usize) {
        let broker = &mut self.broker;
        broker.is_out_of_order |= self.follows[message] & !broker.arrived != 0;
        broker.arrived |= 1 << message;
    }
}

impl Table {
    pub fn rows(&self) -> Set {
        self.flowing | self.held
    }

    pub fn delete(&mut self, rows: Set) {
        self.flowing &= !rows;
        self.held &= !rows;
        self.tried &= !rows;
    }

    pub fn hold(&mut self, rows: Set) {
        self.held |= rows & self.flowing;
        self.flowing &= !rows;
    }
}

impl Received {
    pub fn mark(&self) -> Mark {
        self.batches.iter().filter(|batch| **batch != 0).count() as Mark
    }

    pub fn rows_since(&self, mark: Mark) -> Set {
        self.batches[mark.into()..].iter().fold(0, |rows, batch| rows | batch)
    }
}

/// In the order of their ids.
pub fn each(set: Set) -> impl Iterator<Item = usize> {
    (0..MESSAGES).filter(move |message| set & 1 << message != 0)
}
