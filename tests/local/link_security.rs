//! What a link refuses.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dtm_core::{BranchToken, FullText, Unsynced};
use dtm_net::internal::proto::link_client::LinkClient;
use dtm_net::internal::proto::{Envelope, Finish, Frame, Peer, Word, envelope};
use dtm_net::{Link, Tls};
use dtm_tests::proxy::Fault;
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{assert_says, eventually, node};
use hmac::{Hmac, KeyInit, Mac};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::Code;

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn tls(trusted: &str, ca: &CertifiedIssuer<'_, KeyPair>, host: &str) -> Tls {
    let (key, params) = (KeyPair::generate().unwrap(), CertificateParams::new([host.into()]));
    let certificate = params.unwrap().signed_by(&key, ca).unwrap();
    Tls::from_pem(trusted, certificate.pem(), key.serialize_pem()).unwrap()
}

async fn tls_site(ca: &CertifiedIssuer<'_, KeyPair>) -> Site {
    Site::with(Link::builder().tls(tls(&ca.pem(), ca, "127.0.0.1"))).await
}

async fn commit(a: &Site, b: &Site) {
    let txn = a.node.begin().await.unwrap();
    b.call(&txn, &[]).await;
    txn.commit().await.unwrap();
}

/// Every token that differs from a real one in one character is refused before any connection.
async fn refuses_altered_tokens(a: &Site, b: &Site) {
    let txn = a.node.begin().await.unwrap();
    let (text, contact) =
        (txn.add_branch().unwrap().to_string(), a.proxy.trap_when(Fault::Cut, |_, _| true));
    for (at, old) in text.char_indices() {
        let altered = [&text[..at], if old == 'A' { "B" } else { "A" }, &text[at + 1..]].concat();
        if let Ok(token) = altered.parse() {
            b.node.start_branch::<Unsynced>(token).await.unwrap_err();
        }
    }
    assert!(!contact.is_sprung() && b.node.unfinished().is_empty());
}

#[tokio::test]
async fn forged_replayed_and_oversized_tokens_are_refused() {
    let (a, b, c) = (Site::new().await, Site::new().await, Site::new().await);
    refuses_altered_tokens(&a, &b).await;
    let txn = a.node.begin().await.unwrap();
    let token = txn.add_branch().unwrap();
    assert!(token.to_string().len() < 200 && !format!("{token:?}").contains(&token.to_string()));
    assert_says!(
        format!("{token}{}", "A".repeat(8000)).parse::<BranchToken>().unwrap_err(),
        "8000"
    );
    let stranger = Site::with(Link::builder().secret("another")).await;
    let refused = stranger.node.start_branch::<Unsynced>(token.clone()).await;
    assert_says!(refused.unwrap_err(), "not authentic");
    b.node.start_branch::<Unsynced>(token.clone()).await.unwrap().leave();
    for site in [&a, &b, &c] {
        assert_says!(site.node.start_branch::<Unsynced>(token.clone()).await.unwrap_err(), "used");
    }
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn mutual_tls_admits_only_the_same_authority() {
    let ca = authority();
    let (a, b, stranger) = (tls_site(&ca).await, tls_site(&ca).await, tls_site(&authority()).await);
    refuses_altered_tokens(&a, &b).await;
    commit(&a, &b).await;
    let txn = stranger.node.begin().await.unwrap();
    let refused = b.node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await;
    assert_says!(refused.unwrap_err(), "not authentic");
    // It trusts the server, so only the server's own check of its certificate can refuse it.
    let other = authority();
    stranger.link.set_tls(tls(&(ca.pem() + &other.pem()), &other, "127.0.0.1")).unwrap();
    stranger.link.introduce(a.link.address()).await.unwrap_err();
    Site::with(Link::builder())
        .await
        .link
        .introduce(&a.proxy.address.to_string())
        .await
        .unwrap_err();
    assert_says!(Tls::from_pem(ca.pem(), ca.pem(), "hush").unwrap_err(), "the key is not PEM");
}

#[tokio::test]
async fn secrets_rotate_under_a_running_transaction() {
    let (a, b, new) = (Site::new().await, Site::new().await, &b"the new one"[..]);
    let txn = a.node.begin().await.unwrap();
    for (secret, also) in [(SECRET.as_bytes(), &[new][..]), (new, &[SECRET.as_bytes()]), (new, &[])]
    {
        for site in [&a, &b] {
            site.link.set_secrets(secret, also).unwrap();
            b.call(&txn, &[]).await;
        }
    }
    txn.commit().await.unwrap();
    assert_says!(Site::new().await.link.introduce(a.link.address()).await.unwrap_err(), "secret");
}

#[tokio::test]
async fn unsafe_settings_are_refused_before_any_socket_is_opened() {
    let (_folder, node) = node().await;
    assert_says!(Link::builder().listen(&node, "0.0.0.0:0").await.unwrap_err(), "a secret or TLS");
    let open = Link::builder().listen(&node, "127.0.0.1:0").await.unwrap_err();
    assert_says!(open, "the same `secret`", ".accept(Risk::OpenLink)");
    let builder = Link::builder().secret("hush");
    assert!(!format!("{builder:?}").contains("hush"));
    assert_says!(builder.clone().listen(&node, "0.0.0.0:0").await.unwrap_err(), "`advertise`");
    assert_says!(Link::builder().advertise("a:1").mount(&node).unwrap_err(), "`secret`");
    assert_says!(
        Link::builder().secret("").listen(&node, "127.0.0.1:0").await.unwrap_err(),
        "empty"
    );
    // A spelling that the link does not take for loopback, and that leads to its own port.
    let link = builder.listen(&node, "127.0.0.1:0").await.unwrap();
    let elsewhere = link.address().replace("127.0.0.1", "[::ffff:127.0.0.1]");
    assert_says!(link.introduce(&elsewhere).await.unwrap_err(), "not encrypted", "allow_plaintext");
}

#[tokio::test]
async fn bad_frames_and_an_outcome_from_another_node_change_nothing() {
    let (a, b, third) = (Site::new().await, Site::new().await, Site::new().await);
    let txn = a.node.begin().await.unwrap();
    b.call(&txn, &[]).await;
    let incarnation = |site: &Site| match site.disk.records()[0] {
        dtm_core::internal::testing::log::Record::Opened(incarnation) => incarnation,
        _ => unreachable!(),
    };
    let peer = |site: &Site| Peer {
        log: site.node.log_id().to_bytes().into(),
        incarnation: incarnation(site),
    };
    let abort = |from: &Site| {
        let finish = Finish { verdict: Word::Abort.into(), reason: None };
        let envelope = Envelope {
            name: None,
            from: Some(peer(from)),
            address: from.link.address().into(),
            to: Some(peer(&b)),
            txn: txn.id().to_bytes().into(),
            message: Some(envelope::Message::Finish(finish)),
        };
        envelope.encode_to_vec()
    };
    let channel =
        tonic::transport::Endpoint::new(b.link.address().to_owned()).unwrap().connect_lazy();
    let send = async |secret: &str, epoch: u64, nonce: u64, body: Vec<u8>| {
        let signed = [&b"dtm1 request\0"[..], &epoch.to_be_bytes(), &nonce.to_be_bytes(), &body];
        let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
        let mac = mac.chain_update(signed.concat()).finalize().into_bytes().to_vec();
        let reply =
            LinkClient::new(channel.clone()).exchange(Frame { epoch, nonce, body, mac }).await;
        reply.map(tonic::Response::into_inner).map_err(|status| status.code())
    };
    let Frame { epoch, body, .. } = send(SECRET, 0, 1, abort(&a)).await.unwrap();
    assert!(body.is_empty(), "a frame from another epoch is not acted on");
    assert_eq!(send("forged", epoch, 2, abort(&a)).await, Err(Code::Unauthenticated));
    assert_eq!(send(SECRET, epoch, 3, vec![0xff; 9]).await, Err(Code::InvalidArgument));
    // Signing this much would hold up the heartbeats, and its size is checked first.
    let large = Frame { epoch, nonce: 4, body: vec![0; 1 << 20], mac: Vec::new() };
    let refusal = LinkClient::new(channel.clone()).exchange(large).await.unwrap_err();
    assert_eq!(refusal.code(), Code::OutOfRange);
    send(SECRET, epoch, 5, abort(&third)).await.unwrap();
    assert_eq!(send(SECRET, epoch, 5, abort(&third)).await, Err(Code::AlreadyExists));
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn certificates_and_their_authority_change_under_a_running_transaction() {
    let (old, new) = (authority(), authority());
    let (a, b, left) = (tls_site(&old).await, tls_site(&old).await, tls_site(&old).await);
    let both = old.pem() + &new.pem();
    left.link.set_tls(tls(&both, &old, "127.0.0.1")).unwrap();
    let txn = a.node.begin().await.unwrap();
    for (trusted, ca) in [(&both, &old), (&both, &new), (&new.pem(), &new)] {
        eventually!(left.link.introduce(a.link.address()).await.is_ok());
        for site in [&a, &b] {
            site.link.set_tls(tls(trusted, ca, "127.0.0.1")).unwrap();
            b.call(&txn, &[]).await;
        }
    }
    txn.commit().await.unwrap();
    eventually!(left.link.introduce(a.link.address()).await.is_err(), "its connection is kept");
    left.link.introduce(a.link.address()).await.unwrap_err();

    let misnamed = tls(&new.pem(), &new, "elsewhere");
    assert_says!(a.link.set_tls(misnamed.clone()).unwrap_err(), "does not name the host");
    assert_says!(Site::new().await.link.set_tls(misnamed).unwrap_err(), "without TLS");
    commit(&a, &b).await;
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_at_start() {
    let ((_folder, node), ca) = (node().await, authority());
    let signed = || Link::builder().secret(SECRET);
    let encrypted = |host| Link::builder().tls(tls(&ca.pem(), &ca, host));
    for (builder, why) in [
        (signed().advertise("stock.invalid:7070"), "allow_plaintext"),
        (signed().advertise("127.0.0.1:0"), "the port"),
        (encrypted("elsewhere"), "does not name the host"),
        (encrypted("127.0.0.1").advertise("http://127.0.0.1:7070"), "`https`"),
    ] {
        assert_says!(builder.listen(&node, "127.0.0.1:0").await.unwrap_err(), why);
    }
    let open = signed().advertise("stock.invalid:7070");
    assert_says!(open.clone().listen(&node, "0.0.0.0:0").await.unwrap_err(), "allow_plaintext");
    assert_says!(open.clone().mount(&node).unwrap_err(), "allow_plaintext");
    assert!(open.allow_plaintext().mount(&node).is_ok());
}

/// A token's bytes, changed and put back in text form.
fn altered(token: &BranchToken, change: impl FnOnce(&mut Vec<u8>)) -> BranchToken {
    let mut bytes = URL_SAFE_NO_PAD.decode(&token.to_string()["dtm1.".len()..]).unwrap();
    change(&mut bytes);
    format!("dtm1.{}", URL_SAFE_NO_PAD.encode(bytes)).parse().unwrap()
}

/// Gives a token this address, no target and no proof.
fn readdressed(token: &BranchToken, from: &str, to: &str) -> BranchToken {
    altered(token, |bytes| {
        let at = bytes.windows(from.len()).position(|part| part == from.as_bytes()).unwrap();
        bytes.splice(at - 1.., [&[to.len() as u8], to.as_bytes(), &[0]].concat());
    })
}

#[tokio::test]
async fn a_token_that_was_cut_short_is_refused_by_its_issuer() {
    let (_folder, node) = node().await;
    let txn = node.begin().await.unwrap();
    let (early, targeted) = (txn.add_branch().unwrap(), txn.add_branch_for("stock").unwrap());
    let link = Link::builder().secret(SECRET).listen(&node, "127.0.0.1:0").await.unwrap();
    let cut = readdressed(&txn.add_branch_for("stock").unwrap(), link.address(), "");
    let untargeted = altered(&targeted, |bytes| drop(bytes.splice(bytes.len() - 7.., [0])));
    for token in [cut, untargeted] {
        assert_says!(node.start_branch::<Unsynced>(token).await.unwrap_err(), "not authentic");
    }
    node.start_branch::<Unsynced>(early).await.expect("it is from before the link").leave();
}

#[tokio::test]
async fn a_made_up_token_gets_one_attempt_and_no_detail_from_a_link_with_no_secret() {
    let (a, b) = (Site::with(Link::builder()).await, Site::with(Link::builder()).await);
    let other = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = format!("http://{}", other.local_addr().unwrap());
    let txn = a.node.begin().await.unwrap();
    let token = readdressed(&txn.add_branch().unwrap(), a.link.address(), &address);
    let (mut start, mut attempts) = (Box::pin(b.node.start_branch::<Unsynced>(token)), 0);
    let error = loop {
        tokio::select! {
            started = &mut start => break started.unwrap_err().full_text(),
            _ = other.accept() => attempts += 1,
        }
    };
    assert_eq!(attempts, 1);
    assert!(error.contains("log says why") && !error.contains("127.0.0.1"), "{error}");
}
