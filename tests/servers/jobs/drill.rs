//! Three replicas enqueue and run jobs, and are killed and paused. `DTM_FAULTS` says how often.

use std::process::{Child, Command, Stdio};

use dtm_core::{Node, current};
use dtm_rm::jobs::{Job, Running, Worker};
use dtm_tests::rig::{Database, KINDS, Store};
use dtm_tests::{eventually, ms};

const KEYS: i32 = 200;

struct Process(Child);

impl Process {
    fn start(url: &str, is_loaded: bool) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--ignored", "--exact", "jobs::drill::replica"]).stdout(Stdio::null());
        Self(
            command.env("DTM_DRILL", url).env("DTM_LOADED", is_loaded.to_string()).spawn().unwrap(),
        )
    }

    fn signal(&self, name: &str) {
        assert!(
            Command::new("kill").args([name, &self.0.id().to_string()]).status().unwrap().success()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// `t` counts each key's jobs, and `done` its effects. An aborted job has the number 0.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "the process that the drill starts and kills"]
async fn replica() {
    let node = Node::new("drill");
    let db = &Store::declare(&node, "db", &std::env::var("DTM_DRILL").unwrap(), 12).await.unwrap();
    let jobs = db.jobs::<(i32, i32)>("drill").await.unwrap();
    let enqueue = async || {
        let (txn, key, aborts) =
            (node.begin().await?, fastrand::i32(0..KEYS), fastrand::u8(..5) == 0);
        db.execute(&txn, &format!("update t set n = n + 1 where id = {key}")).await?;
        let number =
            db.execute(&txn, &format!("select n from t where id = {key}")).await?[0].parse()?;
        jobs.enqueue(&txn, Job::new((key, if aborts { 0 } else { number })).key(key.to_string()))
            .await?;
        if aborts {
            // It fails after the job has been written.
            dtm_core::kit::before_vote(&txn, async |txn| {
                Ok(dtm_core::kit::before_vote(&txn, async |_| Err("no".into()))?)
            })?;
        }
        anyhow::Ok(txn.commit().await?)
    };
    let load = async || {
        while std::env::var("DTM_LOADED").unwrap() == "true" {
            let _ = tokio::join!(enqueue(), tokio::time::sleep(ms(40)));
        }
    };
    let handler = async |Running { body: (key, number), .. }| {
        tokio::time::sleep(ms(fastrand::u64(..30))).await;
        let sql = format!(
            "update done set wrong = wrong + abs(n + 1 - {number}), n = n + 1 where id = {key}"
        );
        db.execute(&current()?, &sql).await.map(drop)
    };
    let worker = Worker::new();
    tokio::join!(jobs.work(&worker, handler), load(), load()).0.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn each_committed_job_has_its_effect_once_and_in_order() {
    let asked = std::env::var("DTM_FAULTS").ok().map(|count| count.parse().unwrap());
    let drill = async |kind| {
        let (db, faults) = (Database::new(kind).await, asked.unwrap_or(6));
        let rows = Vec::from_iter((0..KEYS).map(|key| format!("({key}, 0)"))).join(", ");
        db.run(&format!("create table done (id int primary key, n int, wrong int default 0); insert into t values {rows}")).await;
        db.run("insert into done (id, n) select id, n from t").await;
        let sum =
            async |of: &str| db.run(&format!("select sum({of}")).await[0].parse::<u32>().unwrap();
        let mut replicas = [(); 3].map(|()| Process::start(&db.url, true));
        for fault in 0..faults {
            let before = sum("n) from done").await;
            eventually!(sum("n) from done").await > before + 40);
            let victim = &mut replicas[fastrand::usize(..3)];
            if fault % 2 == 0 {
                *victim = Process::start(&db.url, true);
            } else {
                // Some outlast the lease.
                victim.signal("-STOP");
                tokio::time::sleep(ms(if fault % 20 == 19 {
                    20_000
                } else {
                    fastrand::u64(..1_500)
                }))
                .await;
                victim.signal("-CONT");
            }
        }
        replicas.iter_mut().for_each(|replica| *replica = Process::start(&db.url, false));
        eventually!(db.run("select count(*) from dtm_jobs_v1").await == ["0"]);
        let (enqueued, done) = (sum("n) from t").await, sum("n) from done").await);
        assert_eq!((done, sum("wrong) from done").await), (enqueued, 0));
        println!(
            "{kind}: {done} jobs had their effect once, in order by key, through {faults} kills and pauses"
        );
    };
    tokio::join!(drill(KINDS[0]), drill(KINDS[1]));
}
