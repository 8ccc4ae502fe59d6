//! A relay that puts a server a round trip of a millisecond away.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

const ROUND_TRIP: Duration = Duration::from_millis(1);

/// The same URL, through a relay that lasts as long as this process.
pub fn relay(url: &str) -> Result<String> {
    let server =
        url.split(['@', '/']).find(|part| part.starts_with("127.")).context("no address")?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (far, server) =
        (url.replace(server, &listener.local_addr()?.to_string()), server.to_owned());
    spawn(move || listener.incoming().try_for_each(|client| connect(client?, &server)));
    Ok(far)
}

/// All of the delay is on the replies, which comes to the same for the client.
fn connect(client: TcpStream, server: &str) -> io::Result<()> {
    let server = TcpStream::connect(server)?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut requests, mut to_server) = (client.try_clone()?, server.try_clone()?);
    let (mut replies, mut to_client, (queue, queued)) = (server, client, mpsc::channel());
    spawn(move || {
        let mut bytes = [0; 16_384];
        while let Ok(count @ 1..) = requests.read(&mut bytes) {
            to_server.write_all(&bytes[..count])?;
        }
        to_server.shutdown(Shutdown::Both)
    });
    spawn(move || {
        let mut bytes = [0; 16_384];
        while let Ok(count @ 1..) = replies.read(&mut bytes) {
            let _ = queue.send((Instant::now() + ROUND_TRIP, bytes[..count].to_vec()));
        }
    });
    spawn(move || {
        for (due, bytes) in queued {
            sleep(due.saturating_duration_since(Instant::now()));
            to_client.write_all(&bytes)?;
        }
        to_client.shutdown(Shutdown::Both)
    });
    Ok(())
}
