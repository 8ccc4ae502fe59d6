//! The macros of `dtm-core`. They only parse and arrange: the logic lives in that crate.

mod options;
mod participant;
mod transactional;

use proc_macro::TokenStream;
use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::Span;
use syn::{Ident, Path, parse_quote};

/// Runs an async function in a transaction, which commits if it returns `Ok` and aborts if not.
///
/// The function returns `Result<T, E>` with `E: From<dtm_core::Error>`, and finds its transaction
/// with `dtm_core::current()`. It may be a method, generic, or inside `#[async_trait]`.
///
/// | Option | Meaning |
/// |---|---|
/// | `required` | Join the caller's transaction, or begin one. The default |
/// | `requires_new` | Always begin one, which commits or aborts by itself |
/// | `nested` | Join the caller's under a savepoint, so that a failure undoes only this call; or begin one |
/// | `mandatory` | Join the caller's, or fail |
/// | `supports` | Join the caller's, or run with none |
/// | `not_supported` | Run with none |
/// | `never` | Fail if the caller has one |
/// | `node = self.node` | The node to begin on, instead of the installed one |
/// | `timeout = "2s"` | For each attempt: a duration as text, `"none"`, or a `Duration` expression |
/// | `class = "orders"` | The transaction's class |
/// | `isolation = "serializable"` | Or `"repeatable_read"`, `"read_committed"`, `"read_uncommitted"`, or an `Isolation` expression. Joining a transaction that has less is an error |
/// | `read_only` | No store may be written to |
/// | `retries = 3` | Run the body again after a retryable abort, with back-off |
/// | `no_wait` | Return as soon as the decision is durable, as `end_no_wait` does |
/// | `map_err = dtm_rm::sqlx_error` | A function from `dtm_core::Error` to the error type, if that has no `From` for it |
/// | `crate = path` | Where `dtm_core` is, if it is only reached through a re-export |
///
/// The propagation may also be written as `propagation = requires_new`. `node`, `timeout`, `class`,
/// `read_only`, `no_wait` and `retries` apply only when the function begins the transaction.
///
/// A function that joined its caller's transaction dooms it by failing, panicking or being
/// cancelled. Under a savepoint, that dooms only the savepoint.
/// With `retries`, arguments taken by value are cloned for each attempt. An outcome
/// that is in doubt is never retried.
///
/// If the transaction aborted by itself, as by its timeout, and the function then fails, the
/// caller gets `Error::AbortedThenFailed` with both. An `anyhow::Error` carries it as a context.
///
/// ```
/// use dtm_core::{Node, transactional};
///
/// struct Orders {
///     node: Node,
/// }
///
/// impl Orders {
///     #[transactional(node = self.node, timeout = "2s", class = "orders", retries = 3)]
///     async fn place(&self, count: u32) -> anyhow::Result<()> {
///         let txn = dtm_core::current()?;
///         // Work in any declared store, through `&txn`.
///         anyhow::ensure!(count > 0, "the order is empty");
///         Ok(())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// let orders = Orders { node: Node::open(folder.path()).await? };
/// orders.place(1).await?;
/// assert!(orders.place(0).await.is_err());
/// # Ok(()) }
/// ```
#[proc_macro_attribute]
pub fn transactional(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = proc_macro2::TokenStream::from(item);
    match transactional::expand(options.into(), item.clone()) {
        Ok(expanded) => expanded.into(),
        // Keeping the function spares its callers an error each.
        Err(error) => item
            .into_iter()
            .chain(error.into_compile_error())
            .collect::<proc_macro2::TokenStream>()
            .into(),
    }
}

/// Implements `Participant`, from a `#[participant(..)]` attribute.
///
/// | Option | Meaning |
/// |---|---|
/// | `name = "seats"` | The manager's name. The default is the type's name |
/// | `state = Type` | What each participant keeps per transaction. It is `Default`. The default is `()` |
/// | `volatile` | It is never logged or recovered |
/// | `decider` | It cannot prepare, and its own commit is the decision |
/// | `events(prepare, commit, abort, started)` | The events that it wants. The default is the first three |
/// | `crate = path` | Where `dtm_core` is, if it is only reached through a re-export |
///
/// For a name that is chosen at run time, put `#[participant(name)]` on a `String` field.
///
/// ```
/// use dtm_core::rm::Participant;
///
/// #[derive(Participant)]
/// #[participant(name = "mail", state = Vec<String>, volatile, events(commit))]
/// struct Mail;
///
/// assert_eq!(Mail.name(), "mail");
/// ```
#[proc_macro_derive(Participant, attributes(participant))]
pub fn participant(item: TokenStream) -> TokenStream {
    participant::expand(item.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// The path of `dtm_core`, under whatever name the user's manifest gives it.
fn core_path() -> Path {
    match crate_name("dtm-core") {
        Ok(FoundCrate::Name(name)) => {
            let name = Ident::new(&name, Span::call_site());
            parse_quote!(::#name)
        }
        _ => parse_quote!(::dtm_core),
    }
}
