//! What a link refuses.

use dtm_core::{BranchToken, Unsynced};
use dtm_net::internal::proto::link_client::LinkClient;
use dtm_net::internal::proto::{Envelope, Finish, Frame, Peer, Word, envelope};
use dtm_net::{Link, Tls};
use dtm_tests::proxy::Fault;
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{assert_says, node};
use hmac::{Hmac, KeyInit, Mac};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::Code;

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

async fn tls_site(ca: &CertifiedIssuer<'_, KeyPair>) -> Site {
    let (key, params) =
        (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]));
    let certificate = params.unwrap().signed_by(&key, ca).unwrap();
    let tls = Tls::from_pem(ca.pem(), certificate.pem(), key.serialize_pem()).unwrap();
    Site::with(Link::builder().tls(tls)).await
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
        dtm_core::internal::log::Record::Opened(incarnation) => incarnation,
        _ => unreachable!(),
    };
    let peer = |site: &Site| Peer {
        log: site.node.log_id().to_bytes().into(),
        incarnation: incarnation(site),
    };
    let abort = |from: &Site| {
        let finish = Finish { verdict: Word::Abort.into(), reason: None };
        let envelope = Envelope {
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
