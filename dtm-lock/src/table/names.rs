//! Finding a resource by the hash of its name.
//!
//! Most resources go again soon. They stay in a small table that fits the processor's cache, so
//! that locking one costs about the same however many others are held.

use hashbrown::HashTable;

use super::ResourceId;

const YOUNG: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Names {
    young: HashTable<(u64, ResourceId)>,
    old: HashTable<(u64, ResourceId)>,
}

impl Names {
    pub fn find(&self, hash: u64, named: impl Fn(ResourceId) -> bool) -> Option<ResourceId> {
        let same = |(known, id): &(u64, ResourceId)| *known == hash && named(*id);
        self.young.find(hash, same).or_else(|| self.old.find(hash, same)).map(|(_, id)| *id)
    }

    pub fn insert(&mut self, hash: u64, id: ResourceId) {
        if self.young.len() == YOUNG {
            for entry in self.young.drain() {
                self.old.insert_unique(entry.0, entry, |(hash, _)| *hash);
            }
        }
        self.young.insert_unique(hash, (hash, id), |(hash, _)| *hash);
    }

    pub fn remove(&mut self, hash: u64, id: ResourceId) {
        let same = |(_, listed): &(u64, ResourceId)| *listed == id;
        let listed = self.young.find_entry(hash, same).or_else(|_| self.old.find_entry(hash, same));
        listed.expect("every resource is listed by name").remove();
    }
}
