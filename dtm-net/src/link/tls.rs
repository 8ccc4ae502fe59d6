//! Mutual TLS. With no shared secret, the node's key also signs its tokens.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::{BoxError, BranchToken};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, Signer};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::Error;

const HANDSHAKE: Duration = Duration::from_secs(10);

/// A node's certificate and key, and the CA that it trusts.
#[derive(Clone)]
pub struct Tls {
    ca: Certificate,
    identity: Identity,
    chain: Vec<Vec<u8>>,
    signer: Arc<dyn Signer>,
    verifier: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Tls {
    /// Reads PEM text. `ca` may hold several certificates, as during a rotation. The node's own
    /// must be good for clients and servers, and name the host that the link advertises.
    pub fn from_pem(
        ca: impl AsRef<[u8]>,
        certificate: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Self, Error> {
        Self::read(ca.as_ref(), certificate.as_ref(), key.as_ref()).map_err(unusable)
    }

    pub(super) fn server(&self) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.identity.clone());
        config.client_ca_root(self.ca.clone()).timeout(HANDSHAKE)
    }

    pub(super) fn client(&self) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().identity(self.identity.clone());
        config.ca_certificate(self.ca.clone()).timeout(HANDSHAKE)
    }

    /// Fails unless other nodes would accept this certificate from a server at `address`.
    pub(super) fn check_serves(&self, address: &str) -> Result<(), Error> {
        let check = || -> Result<(), BoxError> {
            let uri: http::Uri = address.parse()?;
            let name =
                ServerName::try_from(uri.host().unwrap_or_default().trim_matches(['[', ']']))?;
            let own =
                CertificateDer::from(&self.chain.first().ok_or("there is no certificate")?[..]);
            Ok(webpki::EndEntityCert::try_from(&own)?.verify_is_valid_for_subject_name(&name)?)
        };
        check().map_err(|_| {
            Error::Settings(format!(
                "the certificate does not name the host of {address}; add that name to it, or \
                 `advertise` one that it has"
            ))
        })
    }

    /// The signature and the chain. Empty if signing fails, which no node accepts.
    pub(super) fn sign(&self, message: &[u8]) -> Vec<u8> {
        let signature = self.signer.sign(message).ok();
        signature.and_then(|it| postcard::to_stdvec(&(it, &self.chain)).ok()).unwrap_or_default()
    }

    pub(super) fn verify(&self, message: &[u8], proof: &[u8]) -> bool {
        let check = || {
            let (signature, chain): (&[u8], Vec<&[u8]>) = postcard::from_bytes(proof).ok()?;
            let chain: Vec<_> = chain.into_iter().map(CertificateDer::from).collect();
            let (own, issuers) = chain.split_first()?;
            self.verifier.verify_client_cert(own, issuers, UnixTime::now()).ok()?;
            let own = webpki::EndEntityCert::try_from(own).ok()?;
            let mut algorithms = self.algorithms.all.iter();
            algorithms.find_map(|each| own.verify_signature(*each, message, signature).ok())
        };
        check().is_some()
    }

    fn read(ca: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self, BoxError> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let mut roots = rustls::RootCertStore::empty();
        for root in CertificateDer::pem_slice_iter(ca) {
            roots.add(root.map_err(|_| "the CA is not PEM")?)?;
        }
        let chain = CertificateDer::pem_slice_iter(certificate).collect::<Result<Vec<_>, _>>();
        let chain = chain.map_err(|_| "the certificate is not PEM")?;
        // The parser's own message may quote the key.
        let private = PrivateKeyDer::from_pem_slice(key).map_err(|_| "the key is not PEM")?;
        let own = CertifiedKey::from_der(chain, private, &provider)?;
        let signer = own.key.choose_scheme(&algorithms.supported_schemes());
        let tls = Self {
            ca: Certificate::from_pem(ca),
            identity: Identity::from_pem(certificate, key),
            chain: own.cert.iter().map(|der| der.to_vec()).collect(),
            signer: signer.ok_or("the key is of a kind that cannot sign")?.into(),
            verifier: WebPkiClientVerifier::builder_with_provider(roots.into(), provider)
                .build()?,
            algorithms,
        };
        let proof = tls.sign(b"test");
        if proof.len() > BranchToken::MAX_LEN * 2 / 3 {
            return Err("the certificate's chain is over 5 kB".into());
        }
        let untrusted = "the certificate is expired, not for clients, or not signed by the CA";
        tls.verify(b"test", &proof).then_some(tls).ok_or(untrusted.into())
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

pub(super) fn unusable(error: impl fmt::Display) -> Error {
    Error::Settings(format!("TLS cannot be set up: {error}; check the CA, certificate and key"))
}
