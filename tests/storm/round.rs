//! One round: start, strike, heal and check.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use dtm_tests::proxy::Proxy;
use dtm_tests::site::own_address;
use dtm_tests::{PATIENCE, ms};
use tokio::time::sleep;

use crate::check::{self, Heard};
use crate::checkout::Checkout;
use crate::consumer::Consumer;
use crate::fleet::{self, Urls};
use crate::place::Place;
use crate::plan::{Blow, Fault, Mode, Plan, Purpose};
use crate::process::{Process, Program, Programs};

/// How long the bank gets to commit again before the next fault comes anyway.
pub const RESPITE: Duration = Duration::from_millis(1_500);

struct Round<'f> {
    folder: &'f Path,
    places: Vec<Place>,
    /// The first one makes transfers.
    processes: Vec<Process>,
    links: Vec<Proxy>,
    /// It reads the broker in the mode `outbox`.
    consumer: Option<Consumer>,
}

/// It gives a summary.
pub async fn run(plan: Plan, programs: Programs) -> Result<String> {
    let folder = tempfile::tempdir()?;
    let played = play(&plan, &programs, folder.path()).await;
    played.map_err(|error| {
        let errors = std::fs::read_to_string(folder.path().join("errors")).unwrap_or_default();
        let last: Vec<_> = errors.lines().rev().take(8).collect();
        anyhow!("{error:#}\n  the bank's last warnings, latest first:\n    {}", last.join("\n    "))
    })
}

async fn play(plan: &Plan, programs: &Programs, folder: &Path) -> Result<String> {
    let program = &programs.main;
    let places = plan.places.iter().map(|place| Place::start(place.clone(), folder));
    let places = futures::future::join_all(places).await;
    let mut round =
        Round { folder, places, processes: Vec::new(), links: Vec::new(), consumer: None };
    if plan.mode == Mode::Checkout {
        let checkout = Checkout::new(&round.places, &programs.checkout).await;
        round.processes = (0..plan.processes()).map(|_| checkout.start(u64::MAX, folder)).collect();
        round.strike_all(plan).await?;
        round.processes = vec![checkout.start(0, folder)];
        return checkout.check(&round.places, &Heard::read(folder)).await;
    }
    let (from, to) = (round.url(Purpose::From).unwrap(), round.url(Purpose::To));
    let unused = format!("kv:{}/unused", folder.display());
    let accounts = plan.accounts();
    let init = format!("init --accounts={accounts} --from={from} --to={}", to.unwrap_or(unused));
    program.run_to_end(&words(&init)).await?;
    if plan.mode == Mode::Deploys {
        let [to, log] = [Purpose::To, Purpose::Log].map(|purpose| round.url(purpose).unwrap());
        fleet::play(plan, programs, Urls { from, to, log }, folder).await?;
        return round.check(accounts).await;
    }
    if plan.mode == Mode::Outbox {
        round.consumer = Some(Consumer::start(&round.places[0], &round.places[1]).await);
    }

    let flags = round.start(plan, program).await;
    round.strike_all(plan).await?;

    // Only a service stays, to be told the outcomes.
    round.processes.drain(..if plan.mode == Mode::Services { 1 } else { plan.processes() });
    let (recover, start) = (words(&format!("recover {flags}")), Instant::now());
    while let Err(error) = program.run_to_end(&recover).await {
        ensure!(start.elapsed() < PATIENCE, "it does not finish: {error}");
        round.processes.iter_mut().for_each(Process::keep_running);
        sleep(ms(200)).await;
    }
    round.processes.clear();
    round.check(accounts).await
}

impl Round<'_> {
    /// Starts the processes, and gives the flags that `run` and `recover` share.
    async fn start(&mut self, plan: &Plan, program: &Program) -> String {
        let own_log = |name: &str| self.folder.join(name).display().to_string();
        let log = match plan.mode {
            Mode::Outbox => "none".into(),
            _ => self.url(Purpose::Log).unwrap_or_else(|| own_log("log")),
        };
        let mut flags = format!("--log={log} --from={}", self.url(Purpose::From).unwrap());
        for place in self.places.iter().filter(|place| place.plan.purpose == Purpose::Notify) {
            flags += &format!(" --notify={}", place.url);
        }
        let (mut to, mut service) = (self.url(Purpose::To).unwrap_or("nowhere".into()), None);
        if plan.mode == Mode::Services {
            let (listen, log) = (own_address(), own_log("service"));
            let serve = format!("serve --log={log} --store={to} --listen={listen}");
            service = Some(format!("{serve} {}", self.link().await));
            (to, flags) = (format!("http://{listen}"), format!("{flags} {}", self.link().await));
        }
        flags += &format!(" --to={to}");
        if plan.mode == Mode::Decider {
            flags += " --decider=from";
        }
        let mut run = format!("run {flags} --clients=4 --seconds=3600 --print");
        if plan.mode == Mode::Outbox {
            // Three replicas at full speed would leave a broker no time to restart.
            run += " --rest=0.03";
        }
        let others = std::iter::repeat_n(service.unwrap_or(run.clone()), plan.processes() - 1);
        let start = |line: String| program.start(&words(&line), self.folder);
        self.processes = [run].into_iter().chain(others).map(start).collect();
        flags
    }

    /// The flags for a link behind a proxy.
    async fn link(&mut self) -> String {
        let address = own_address();
        let proxy = Proxy::to(address).await;
        let flags = format!("--link={address} --advertise={}", proxy.address);
        self.links.push(proxy);
        flags
    }

    async fn strike_all(&mut self, plan: &Plan) -> Result<()> {
        ensure!(self.progress(PATIENCE).await, "nothing commits, or nothing arrives");
        for fault in &plan.faults {
            self.strike(*fault).await;
            self.progress(if fault.crowds_the_next { ms(0) } else { RESPITE }).await;
        }
        ensure!(self.progress(PATIENCE).await, "nothing commits or arrives once all is healed");
        Ok(())
    }

    async fn strike(&mut self, Fault { blow, lasts, .. }: Fault) {
        match blow {
            Blow::Kill { process } => self.processes[process].kill(),
            Blow::Pause { process } => {
                self.processes[process].signal("STOP");
                sleep(lasts).await;
                self.processes[process].signal("CONT");
            }
            Blow::CutLinks => {
                self.links.iter().for_each(|link| link.set_down(true));
                sleep(lasts).await;
                self.links.iter().for_each(|link| link.set_down(false));
            }
            Blow::KillServer { place } => self.places[place].crash().await,
            Blow::PauseServer { place } => self.places[place].pause(lasts).await,
            Blow::RollServers { place } => self.places[place].roll(lasts).await,
            Blow::CutOff { place } => self.places[place].cut_off(lasts).await,
            Blow::LoseReply { place, after } => self.places[place].lose_reply(after).await,
            Blow::LoseStandby { place, fails_over } => {
                self.places[place].lose_standby(lasts, fails_over).await;
            }
            Blow::Deploy { .. } | Blow::Scale { .. } => {
                unreachable!("it is not drawn in this mode")
            }
        }
    }

    async fn check(self, accounts: usize) -> Result<String> {
        let heard = Heard::read(self.folder);
        let Some(consumer) = self.consumer else {
            check::all(&self.places, accounts, &heard).await?;
            return Ok(heard.to_string());
        };
        check::all(&self.places[..1], accounts, &heard).await?;
        Ok(format!("{heard}; {}", consumer.finish().await?.check(&heard.aborts)?))
    }

    /// Keeps the processes running until they have made more commits, and the consumer has more
    /// messages. False if `limit` came first.
    async fn progress(&mut self, limit: Duration) -> bool {
        let mut keep_running = || self.processes.iter_mut().for_each(Process::keep_running);
        let arrived = || self.consumer.as_ref().map(Consumer::count);
        let start = Instant::now();
        let commits = Heard::await_more(self.folder, limit, &mut keep_running).await;
        let before = arrived();
        while before.is_some() && arrived() == before {
            if start.elapsed() > limit {
                return false;
            }
            keep_running();
            sleep(ms(20)).await;
        }
        commits
    }

    fn url(&self, purpose: Purpose) -> Option<String> {
        self.places.iter().find(|place| place.plan.purpose == purpose).map(|it| it.url.clone())
    }
}

pub fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(Into::into).collect()
}
