//! The certificate authorities that outgoing connections believe.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

/// The system's authorities by default, or else only those in one PEM file.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    file: Option<Arc<(PathBuf, Vec<u8>)>>,
    also_system: bool,
}

impl Trust {
    pub fn from_file(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let trust = Self {
            file: Some(Arc::new((path.to_owned(), std::fs::read(path)?))),
            also_system: false,
        };
        match trust.roots().is_empty() {
            true => Err(io::Error::other("it holds no certificate in PEM form")),
            false => Ok(trust),
        }
    }

    /// For a server that may as well be public as one's own.
    pub fn with_system(&self) -> Self {
        Self { also_system: true, ..self.clone() }
    }

    pub fn path(&self) -> Option<&Path> {
        self.file.as_ref().map(|file| file.0.as_path())
    }

    pub fn pem(&self) -> Option<&[u8]> {
        self.file.as_ref().map(|file| file.1.as_slice())
    }

    pub fn for_grpc(&self) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
        match self.pem() {
            Some(pem) => config.ca_certificate(Certificate::from_pem(pem)),
            None => config.with_native_roots(),
        }
    }

    /// Connects to URLs of the same scheme as `url`.
    pub fn for_http(&self, url: &url::Url) -> HttpsConnector<HttpConnector> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(TCP_KEEPALIVE));
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let roots = if url.scheme() == "https" { self.roots() } else { RootCertStore::empty() };
        #[expect(
            deprecated,
            reason = "it picks the one provider that the tree builds, and cannot fail"
        )]
        let tls = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let builder = HttpsConnectorBuilder::new().with_tls_config(tls);
        builder.https_or_http().enable_http1().wrap_connector(tcp)
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(self.pem().unwrap_or_default()).flatten(),
        );
        if self.file.is_none() || self.also_system {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        roots
    }
}
