//! The file store.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use dtm_core::Node;
use dtm_rm::files::Files;
use dtm_tests::mock::{Mock, work};
use dtm_tests::small_disk::on_small_disk;
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon, waits};
use tokio::io::AsyncReadExt;

#[tokio::test]
async fn changes_appear_together_at_commit_and_large_ones_stay_out_of_the_log() {
    let (folder, node) = node().await;
    let root = folder.path().join("files");
    let files = Files::declare(&node, "files", &root).await.unwrap();
    for name in ["a", "b", "gone", "kept"] {
        fs::write(root.join(name), name).unwrap();
    }
    fs::set_permissions(root.join("kept"), PermissionsExt::from_mode(0o600)).unwrap();
    for commits in [false, true] {
        let txn = node.begin().await.unwrap();
        for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b"), ("b", "b")] {
            files.rename(&txn, from, to).await.unwrap();
        }
        files.delete(&txn, "gone").await.unwrap();
        files
            .write_from(&txn, "gone/now/large", tokio::io::repeat(7).take(20 << 20))
            .await
            .unwrap();
        assert_says!(files.create(&txn, "kept", "x").await.unwrap_err(), "exists already");
        assert_says!(files.write(&txn, "gone/now", "x").await.unwrap_err(), "it is a folder");
        assert_says!(files.write(&txn, "a/x", "x").await.unwrap_err(), "is a file");
        files.write(&txn, "./kept", "new").await.unwrap();
        let undone = txn.savepoint(async {
            files.delete(&txn, "kept").await.and(files.rename(&txn, "no", "x").await)
        });
        assert_says!(undone.await.unwrap_err(), "no such file");
        assert_eq!(files.read(&txn, "a").await.unwrap().unwrap(), b"b");
        assert_eq!(fs::read(root.join("a")).unwrap(), b"a");
        if commits {
            txn.commit().await.unwrap()
        } else {
            txn.abort().await;
        }
    }
    let read = |name| fs::read_to_string(root.join(name)).unwrap();
    assert_eq!(["a", "b", "kept"].map(read), ["b", "a", "new"]);
    assert_eq!(fs::metadata(root.join("kept")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::metadata(root.join("gone/now/large")).unwrap().len(), 20 << 20);
    assert!(fs::metadata(folder.path().join("dtm.log")).unwrap().len() < 5 << 20);
    node.recover().await;
    assert!(
        ["spool", "done"]
            .iter()
            .all(|it| fs::read_dir(root.join(".dtm/v1").join(it)).unwrap().count() == 0)
    );
}

#[tokio::test]
async fn no_path_escapes_the_folder() {
    let (folder, node) = node().await;
    let root = folder.path().join("files");
    let files = Files::declare(&node, "files", &root).await.unwrap();
    symlink(folder.path(), root.join("up")).and(symlink("../dtm.log", root.join("log"))).unwrap();
    let (txn, absolute, long) =
        (node.begin().await.unwrap(), folder.path().join("x"), "n".repeat(256));
    for path in [
        "../x",
        "a/../../x",
        absolute.to_str().unwrap(),
        "",
        ".",
        ".dtm/lock",
        "up/x",
        "log",
        "a\0",
        &long,
    ] {
        files.write(&txn, path, "").await.expect_err(path);
        files.read(&txn, path).await.expect_err(path);
        files.delete(&txn, path).await.expect_err(path);
        files.rename(&txn, path, "x").await.expect_err(path);
    }
    txn.commit().await.unwrap();
    assert!(!absolute.exists());
    assert_says!(Files::declare(&node, "again", &root).await.unwrap_err(), "has it open");
}

#[tokio::test]
async fn a_stuck_change_keeps_its_path_locked_through_a_restart_and_no_other() {
    let brief = || Node::builder().acknowledgement_timeout(ms(300));
    let ((folder, node), gate) = (node_with(brief()).await, Mock::new("gate"));
    let root = folder.path().join("files");
    let files = Files::declare(&node, "files", &root).await.unwrap();
    let txn = node.begin().await.unwrap();
    files.write(&txn, "a", "first").await.unwrap();
    work(&txn, &[&gate.on(&node).await]).await;
    let (vote, ending) = (gate.hold("prepare"), tokio::spawn(txn.commit()));
    eventually!(node.unfinished()[0].participants[0].state == dtm_core::ParticipantState::Prepared);
    fs::create_dir_all(root.join("a/in the way")).unwrap();
    vote.open();
    ending.await.unwrap().unwrap();
    node.shutdown().await;
    drop(files);

    let node = brief().open(folder.path()).await.unwrap();
    gate.on(&node).await;
    let files = Files::declare(&node, "files", &root).await.unwrap();
    assert_says!(node.unfinished()[0], "cannot change \"a\"");
    let txn = node.begin().await.unwrap();
    files.write(&txn, "b", "free").await.unwrap();
    assert!(waits(files.write(&txn, "a/b", "")).await);
    fs::remove_dir_all(root.join("a")).unwrap();
    assert_eq!(soon(files.read(&txn, "a")).await.unwrap().unwrap(), b"first");
}

#[tokio::test]
async fn a_change_that_a_bind_mount_would_block_aborts() {
    on_small_disk(async |disk| {
        let ((_folder, node), root) = (node().await, disk.join("files"));
        fs::create_dir_all(root.join("volume")).unwrap();
        for name in ["volume/old", "single"] {
            fs::write(root.join(name), "old").unwrap();
        }
        for path in ["volume", "single"].map(|name| root.join(name)) {
            assert!(
                Command::new("mount").arg("--bind").args([&path; 2]).status().unwrap().success()
            );
        }
        let files = Files::declare(&node, "files", &root).await.unwrap();
        for (path, why) in [
            ("volume/old", "a store of its own"),
            ("volume/more/new", "a store of its own"),
            ("single", "mount its folder"),
        ] {
            let txn = node.begin().await.unwrap();
            files.write(&txn, path, "new").await.unwrap();
            assert_says!(aborted(txn.end().await), path, why);
        }
        let txn = node.begin().await.unwrap();
        files.delete(&txn, "single").await.unwrap();
        assert_says!(aborted(txn.end().await), "mount its folder");

        let txn = node.begin().await.unwrap();
        assert_eq!(files.read(&txn, "volume/old").await.unwrap().unwrap(), b"old");
        files.delete(&txn, "volume/old").await.unwrap();
        txn.commit().await.unwrap();
        eventually!(!root.join("volume/old").exists());
    })
    .await;
}
