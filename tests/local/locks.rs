//! The lock manager, through its public interface.

use dtm_lock::Mode::{self, CR, CW, EX, NL, PR, PW};
use dtm_lock::{Error, LockManager, Options};
use dtm_tests::{assert_says, cancel_after, ms, node, soon};

/// Starts a request that has to wait.
async fn queued<F: Future>(request: F) -> std::pin::Pin<Box<F>> {
    let mut request = Box::pin(request);
    assert!(cancel_after(1, &mut request).await.is_none(), "it did not wait");
    request
}

/// Each cell of a table whose rows and columns are the six modes, and its letter.
fn cells(rows: [&str; 6]) -> impl Iterator<Item = (Mode, Mode, char)> {
    let row = |(from, row): (Mode, &str)| {
        Vec::from_iter(Mode::ALL.into_iter().zip(row.chars()).map(|(to, cell)| (from, to, cell)))
    };
    Mode::ALL.into_iter().zip(rows).flat_map(row)
}

#[tokio::test]
async fn the_compatibility_table() {
    for (held, asked, cell) in cells(["yyyyyy", "yyyyy.", "yyy...", "yy.y..", "yy....", "y....."]) {
        let locks = LockManager::new();
        let _held = locks.lock("r", held).await.unwrap();
        match locks.owner().lock_with("r", asked, Options::new().no_queue()).await {
            Ok(lock) => assert!(cell == 'y' && lock.mode() == asked, "{held} {asked}"),
            Err(error) => {
                assert!(cell == '.' && matches!(error, Error::NotQueued), "{held} {asked}")
            }
        }
    }
}

#[tokio::test]
async fn the_table_of_legal_queued_conversions() {
    for (from, to, cell) in cells([".yyyyy", "..yyyy", "...yyy", "..y.yy", ".....y", "......"]) {
        let mut lock = LockManager::new().lock("r", from).await.unwrap();
        let result = lock.convert_with(to, Options::new().queue_conversion()).await;
        assert_eq!(matches!(result, Err(Error::IllegalQueuedConversion { .. })), cell == '.');
        assert_eq!(lock.mode(), if cell == 'y' { to } else { from });
    }
}

#[tokio::test]
async fn which_conversions_read_and_write_the_value_block() {
    for (from, to, cell) in cells(["rrrrrr", ".rrrrr", "..rrrr", "...rrr", "wwwwwr", "wwwwww"]) {
        let locks = LockManager::new();
        let mut lock = locks.lock("r", NL).await.unwrap();
        let mut writer = locks.lock("r", EX).await.unwrap();
        writer.set_value("shared").unwrap();
        drop(writer);
        // Only a lock in NL or CR can be held while another writes, so only those can be stale.
        lock.convert(from).await.unwrap();
        assert_eq!(lock.set_value("own").is_ok(), from.covers(PW));
        if CR.covers(from) {
            locks.lock("r", PW).await.unwrap().set_value("newer").unwrap();
        }
        let (own, shared) = (lock.value(), lock.resource().unwrap().value);
        lock.convert(to).await.unwrap();
        let expected = match cell {
            'r' => (shared.clone(), shared),
            'w' => (own.clone(), own),
            _ => (own, shared),
        };
        assert_eq!((lock.value(), lock.resource().unwrap().value), expected, "{from} {to}");
    }
}

#[tokio::test]
async fn a_value_is_invalidated_by_a_panic_and_goes_with_the_last_lock() {
    let locks = LockManager::new();
    let keeper = locks.lock("r", NL).await.unwrap();
    let mut writer = locks.lock("r", PW).await.unwrap();
    assert!(matches!(writer.set_value([0; 65]), Err(Error::ValueLength(65))));
    writer.set_value([7; 64]).unwrap();
    let thread = std::thread::spawn(move || {
        let _held = writer;
        panic!("a scripted panic");
    });
    thread.join().unwrap_err();
    assert_eq!(locks.lock("r", PR).await.unwrap().value(), None);
    locks.lock("r", EX).await.unwrap().set_value("again").unwrap();
    assert_eq!(&*locks.lock("r", PR).await.unwrap().value().unwrap(), b"again");
    locks.lock("r", PW).await.unwrap().invalidate_value().unwrap();
    assert_eq!(locks.lock("r", PR).await.unwrap().value(), None);
    drop(keeper);
    assert!(locks.lock("r", PR).await.unwrap().value().unwrap().is_empty());
    assert_eq!(locks.resources(), []);
}

#[tokio::test]
async fn a_dropped_or_timed_out_waiter_lets_those_behind_it_through() {
    let (locks, brief) = (LockManager::new(), Options::new().timeout(ms(5)));
    let mut reader = locks.lock("r", PR).await.unwrap();
    assert!(cancel_after(1, reader.blocking()).await.is_none());
    let writer = queued(locks.lock("r", EX)).await;
    soon(reader.blocking()).await;
    let behind = queued(locks.lock("r", CR)).await;
    let listed = reader.resource().unwrap();
    assert_eq!(listed.queue[0].blocked_by, [reader.owner().number()]);
    assert!(locks.owner().lock_with("r", NL, Options::new().no_queue()).await.is_err());
    drop(locks.owner().lock_with("r", NL, Options::new().expedite()).await.unwrap());
    drop(writer);
    let behind = soon(behind).await.unwrap();
    assert!(behind.fence() > reader.fence());

    drop(queued(reader.convert(EX)).await);
    assert!(matches!(reader.convert_with(EX, brief).await, Err(Error::Timeout)));
    assert!(reader.mode() == PR && reader.resource().unwrap().queue.is_empty());
}

#[tokio::test]
async fn of_two_readers_that_both_convert_one_fails_and_keeps_its_mode() {
    let locks = LockManager::new();
    let (mut one, mut two) =
        (locks.lock("r", PR).await.unwrap(), locks.lock("r", PR).await.unwrap());
    let first = queued(one.convert(EX)).await;
    assert_says!(two.convert(EX).await.unwrap_err(), "a cycle of 2 waits", "EX on \"r\"");
    assert_eq!(two.mode(), PR);
    drop(two);
    soon(first).await.unwrap();
}

#[tokio::test]
async fn a_cycle_through_a_queued_request_is_a_deadlock_unless_it_opts_out() {
    let plain = Options::new();
    for (held, waited, deadlock) in [
        (plain, plain, true),
        (plain.no_deadlock_block(), plain, false),
        (plain, plain.no_deadlock_wait(), false),
    ] {
        let locks = LockManager::new();
        let (one, two) = (locks.owner(), locks.owner());
        let _held = (one.lock_with("a", PR, held).await.unwrap(), two.lock("b", EX).await.unwrap());
        let _writer = queued(locks.lock("a", EX)).await;
        let _behind = queued(two.lock("a", PR)).await;
        let last = cancel_after(1, one.lock_with("b", CW, waited)).await;
        assert_eq!(
            last.map(|result| matches!(result, Err(Error::Deadlock(_)))),
            deadlock.then_some(true)
        );
    }
}

#[tokio::test]
async fn sublocks_and_namespaces_keep_names_apart_within_their_limits() {
    let (locks, now) = (LockManager::with_limit(140), Options::new().no_queue());
    let (a, b) = (locks.lock("a", CW).await.unwrap(), locks.lock("b", CW).await.unwrap());
    let row = a.sublock("row", EX).await.unwrap();
    drop(b.sublock_with("row", EX, now).await.unwrap());
    drop(locks.owner().lock_with("a", EX, now.namespace("other")).await.unwrap());
    drop(a);
    assert!(locks.owner().lock_with("a", EX, now).await.is_err(), "the sublock keeps its parent");
    let again = locks.lock("a", CW).await.unwrap();
    assert!(matches!(again.sublock_with("row", PR, now).await, Err(Error::NotQueued)));
    assert_eq!(row.resource().unwrap().path, [&b"a"[..], b"row"]);

    drop(locks.lock([0; 255], EX).await.unwrap());
    assert!(matches!(locks.lock([0; 256], EX).await, Err(Error::NameLength(256))));
    assert!(matches!(locks.lock("", EX).await, Err(Error::NameLength(0))));
    assert_says!(b.sublock_with("x", EX, now.expedite()).await.unwrap_err(), "only a new NL");
    let mut deepest = b;
    for _ in 0..127 {
        deepest = deepest.sublock("x", NL).await.unwrap();
    }
    assert!(matches!(deepest.sublock("x", NL).await, Err(Error::TooDeep)));
    let many = futures::future::try_join_all((0..10).map(|_| locks.lock("x", NL))).await;
    assert!(matches!(many, Err(Error::Limit(140))));
}

#[tokio::test]
async fn a_transaction_holds_its_locks_to_its_end_and_its_waits_end_with_it() {
    let ((_folder, node), locks) = (node().await, LockManager::new());
    let (holder, waiter) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    locks.owner_for(&holder).unwrap().lock("r", EX).await.unwrap().set_value("kept").unwrap();
    let owner = locks.owner_for(&waiter).unwrap();
    let (doomed, next) = (queued(owner.lock("r", EX)).await, queued(locks.lock("r", EX)).await);
    waiter.abort().await;
    holder.commit().await.unwrap();
    assert_eq!(&*soon(next).await.unwrap().value().unwrap(), b"kept");
    assert!(matches!(doomed.await, Err(Error::Transaction(_))));
    assert_eq!(locks.resources(), []);
}

#[tokio::test]
async fn a_cycle_across_two_lock_tables_costs_the_youngest_transaction() {
    let ((_folder, node), tables) = (node().await, [LockManager::new(), LockManager::new()]);
    let old = node.begin().await.unwrap();
    tokio::time::sleep(ms(2)).await;
    let young = node.begin().await.unwrap();
    let take =
        async |txn, table: usize| tables[table].owner_for(txn)?.lock("r", EX).await.map(drop);
    take(&old, 0).await.and(take(&young, 1).await).unwrap();
    let (first, second) = soon(futures::future::join(take(&young, 0), take(&old, 1))).await;
    assert_says!(first.unwrap_err(), "a cycle of 2 waits", old.id(), young.id());
    second.unwrap();
    assert_eq!(node.deadlocks()[0].victim, young.id());
}

#[tokio::test]
async fn a_conversion_that_is_granted_at_once_wakes_a_holder_that_now_blocks() {
    let ((_folder, node), locks) = (node().await, LockManager::new());
    let txn = node.begin().await.unwrap();
    let owner = locks.owner_for(&txn).unwrap();
    let held = owner.lock("r", CR).await.unwrap();
    let _reader = locks.lock("r", PR).await.unwrap();
    let _writer = queued(locks.lock("r", PW)).await;
    // A task of its own is polled again only if the table wakes it.
    let notice = tokio::spawn(async move { held.blocking().await });
    tokio::task::yield_now().await;
    assert!(!notice.is_finished());
    let _converted = owner.lock("r", PR).await.unwrap();
    soon(notice).await.unwrap();
}

#[tokio::test]
async fn a_holder_can_have_its_value_count_only_if_it_finishes() {
    let (_folder, node) = node().await;
    for (in_txn, finishes) in [(false, false), (false, true), (true, false), (true, true)] {
        let (locks, txn) = (LockManager::new(), node.begin().await.unwrap());
        let mut reader = locks.lock("r", NL).await.unwrap();
        let owner = if in_txn { locks.owner_for(&txn).unwrap() } else { locks.owner() };
        let work = async {
            let mut lock = owner.lock("r", EX).await.unwrap();
            lock.invalidate_on_drop();
            lock.set_value("made").unwrap();
            if !finishes {
                std::future::pending::<()>().await;
            }
            lock.release();
        };
        assert_eq!(cancel_after(1, work).await.is_some(), finishes);
        txn.commit().await.unwrap();
        reader.convert(PR).await.unwrap();
        assert_eq!(reader.value().as_deref(), finishes.then_some(&b"made"[..]), "{in_txn}");
    }
}

#[tokio::test]
async fn a_sublock_accepts_its_parents_namespace_and_no_other() {
    let (locks, ours) = (LockManager::new(), Options::new().namespace("ours"));
    let table = locks.lock_with("table", CR, ours).await.unwrap();
    let row = table.sublock_with("row", EX, ours).await.unwrap();
    let _field = row.sublock_with("field", EX, ours).await.unwrap();
    let theirs = table.sublock_with("other", EX, Options::new().namespace("theirs")).await;
    assert_says!(theirs.unwrap_err(), "parent's namespace");
}
