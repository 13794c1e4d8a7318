//! Orders one certificate by ACME (RFC 8555), with its HTTP challenge.

use std::pin::Pin;
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient, Identifier, NewAccount,
    NewOrder, Order, OrderStatus, Problem, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::pki_types::CertificateDer;
use tracing::{info, warn};
use ureq::http::{Request, Response};

use super::certificate::Certificate;
use super::folder::Folder;
use super::roots;
use crate::text::shortened;

pub const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// For the authority to check a challenge, and to sign.
const WAITING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(45));
/// The authority's own words may quote whatever answered at the name.
const QUOTED_CHARACTERS: usize = 400;

#[derive(Clone, Default, PartialEq)]
pub struct Authority {
    pub directory: String,
    /// What its own HTTPS is checked against. With none, the usual authorities.
    pub roots: Vec<CertificateDer<'static>>,
}

/// `offer` must have the proxy give its argument as the answer to the challenge. The requests block the thread.
pub async fn order(authority: &Authority, folder: &Folder, name: &str, offer: impl Fn(&str)) -> Result<Certificate> {
    let tls = if authority.roots.is_empty() { roots::usual() } else { roots::only(&authority.roots) };
    let config = ureq::Agent::config_builder().timeout_global(Some(REQUEST_TIMEOUT)).http_status_as_error(false);
    let client = Client(Arc::new(config.tls_config(tls).build().into()));
    client.tell_terms(&authority.directory)?;
    let mut order = new_order(client, folder, name).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization.map_err(explained)?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(ChallengeType::Http01).context("it offers no HTTP challenge")?;
            offer(challenge.key_authorization().as_str());
            challenge.set_ready().await.map_err(explained)?;
        }
    }
    match order.poll_ready(&WAITING).await {
        Ok(OrderStatus::Ready) => {}
        other => {
            let of_order = other.map_or_else(explained, |_| anyhow!("the authority has refused the order"));
            return Err(failed_challenge(&mut order).await.map_or(of_order, |problem| explained(problem.into())));
        }
    }
    // Each handshake signs with this key, and P-256 is many times as quick as the library's default.
    let (key, mut request) = (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?, CertificateParams::new([name.into()])?);
    request.distinguished_name = DistinguishedName::new();
    order.finalize_csr(request.serialize_request(&key)?.der()).await.map_err(explained)?;
    Certificate::parse(&order.poll_certificate(&WAITING).await.map_err(explained)?, &key.serialize_pem())
}

async fn new_order(client: Client, folder: &Folder, name: &str) -> Result<Order> {
    let (names, builder) = ([Identifier::Dns(name.into())], || Account::builder_with_http(Box::new(client.clone())));
    if let Ok(Some(stored)) = folder.account().inspect_err(|why| warn!("{why:#}. A new account is opened")) {
        let account = builder().from_credentials(stored).await.map_err(explained)?;
        match account.new_order(&NewOrder::new(&names)).await {
            Err(instant_acme::Error::Api(problem)) if kind(&problem) == "accountDoesNotExist" => {}
            order => return order.map_err(explained),
        }
    }
    let new = NewAccount { contact: &[], terms_of_service_agreed: true, only_return_existing: false };
    let (account, credentials) = builder().create(&new, folder.directory.clone(), None).await.map_err(explained)?;
    // A full disk must not keep a site from its certificate.
    folder.save_account(&credentials).unwrap_or_else(|why| warn!("{why:#}"));
    account.new_order(&NewOrder::new(&names)).await.map_err(explained)
}

async fn failed_challenge(order: &mut Order) -> Option<Problem> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    authorization.refresh().await.ok()?.challenges.iter().find_map(|challenge| challenge.error.clone())
}

fn kind(problem: &Problem) -> &str {
    problem.r#type.as_deref().unwrap_or_default().trim_start_matches("urn:ietf:params:acme:error:")
}

fn explained(error: instant_acme::Error) -> Error {
    let instant_acme::Error::Api(problem) = error else { return anyhow!("the authority cannot be used: {error}") };
    let cause = match kind(&problem) {
        "dns" => "the authority finds no address for that name. Give it an A or AAAA record that points here",
        "connection" => {
            "the authority cannot connect to port 80 at that name. Check that its A and AAAA records point here, and \
             that no firewall is in the way"
        }
        "unauthorized" | "incorrectResponse" => {
            "something else answers on port 80 at that name. Check that its A and AAAA records point here"
        }
        "caa" => "its CAA records forbid this authority",
        "rateLimited" => "the authority has had too many orders or failures for it",
        _ => "the authority refuses",
    };
    anyhow!("{cause}. It says: {}", shortened(problem.detail.as_deref().unwrap_or(kind(&problem)), QUOTED_CHARACTERS))
}

/// instant-acme's own client would be a second one in the program.
#[derive(Clone)]
struct Client(Arc<ureq::Agent>);

impl Client {
    /// Says once whose terms an order accepts.
    fn tell_terms(&self, directory: &str) -> Result<()> {
        let text = self.0.get(directory).call().and_then(|mut answer| answer.body_mut().read_to_string());
        let text = text.map_err(|error| {
            let cure = if error.to_string().contains("certificate") { ". Give its root to --acme-ca" } else { "" };
            anyhow!("cannot reach the authority at {directory}: {error}{cure}")
        })?;
        let listed = serde_json::from_str::<serde_json::Value>(&text).ok().filter(|json| json["newOrder"].is_string());
        let listed = listed.with_context(|| format!("{directory} is not an ACME directory"))?;
        static TOLD: Once = Once::new();
        TOLD.call_once(|| match listed["meta"]["termsOfService"].as_str() {
            Some(terms) => {
                let terms = shortened(terms, QUOTED_CHARACTERS);
                info!("certificates are ordered from {directory}, and that accepts its terms: {terms}")
            }
            None => info!("certificates are ordered from {directory}, which names no terms"),
        });
        Ok(())
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let agent = self.0.clone();
        let ask = async move {
            let (head, body) = request.into_parts();
            let (head, mut body) = match &body.collect().await?.to_bytes()[..] {
                [] => agent.run(Request::from_parts(head, ()))?,
                body => agent.run(Request::from_parts(head, body))?,
            }
            .into_parts();
            anyhow::Ok(Response::from_parts(head, Full::new(Bytes::from(body.read_to_vec()?))).into())
        };
        Box::pin(async move { ask.await.map_err(|error| instant_acme::Error::Other(error.into())) })
    }
}
