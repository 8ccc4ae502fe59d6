//! A connection that is out of the user's pool, or out of the small one beside it.

use std::ops::{Deref, DerefMut};

use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleResult};

const PRESENT: &str = "only the end of its life takes the connection";

/// Dropped without [`Self::release`], it closes the connection.
pub(crate) struct Held<M: Manager>(Option<Source<M>>);

enum Source<M: Manager> {
    User(Object<M>),
    Reserve(Object<Reserve<M>>),
}

/// Makes connections as the user's pool does, but without its hooks, which it keeps to itself.
pub(super) struct Reserve<M: Manager>(pub Pool<M>);

impl<M: Manager> Held<M> {
    pub(super) fn of_user(object: Object<M>) -> Self {
        Self(Some(Source::User(object)))
    }

    pub(super) fn of_reserve(object: Object<Reserve<M>>) -> Self {
        Self(Some(Source::Reserve(object)))
    }

    /// The pool's own handle, if it is from the user's pool.
    pub fn object(&self) -> Option<&Object<M>> {
        match self.0.as_ref()? {
            Source::User(object) => Some(object),
            Source::Reserve(_) => None,
        }
    }

    pub(super) fn release(mut self) {
        drop(self.0.take());
    }
}

impl<M: Manager> Drop for Held<M> {
    fn drop(&mut self) {
        match self.0.take() {
            Some(Source::User(object)) => drop(Object::take(object)),
            Some(Source::Reserve(object)) => drop(Object::take(object)),
            None => {}
        }
    }
}

impl<M: Manager> Deref for Held<M> {
    type Target = M::Type;

    fn deref(&self) -> &M::Type {
        match self.0.as_ref().expect(PRESENT) {
            Source::User(object) => object,
            Source::Reserve(object) => object,
        }
    }
}

impl<M: Manager> DerefMut for Held<M> {
    fn deref_mut(&mut self) -> &mut M::Type {
        match self.0.as_mut().expect(PRESENT) {
            Source::User(object) => object,
            Source::Reserve(object) => object,
        }
    }
}

impl<M: Manager> Manager for Reserve<M> {
    type Type = M::Type;
    type Error = M::Error;

    async fn create(&self) -> Result<M::Type, M::Error> {
        self.0.manager().create().await
    }

    /// The driver tests each one that it takes.
    async fn recycle(&self, _: &mut M::Type, _: &Metrics) -> RecycleResult<M::Error> {
        Ok(())
    }

    fn detach(&self, connection: &mut M::Type) {
        self.0.manager().detach(connection);
    }
}
