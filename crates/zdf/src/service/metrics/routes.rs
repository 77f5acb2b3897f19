//! What each request is answered with. No request changes anything.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Response, StatusCode, header};
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;

use crate::status::{Board, PAGE};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";
/// The page loads only its own files, so even a name that became markup could run nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
                      connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'";

/// All that is served.
#[derive(Clone, Default)]
pub(crate) struct Routes {
    pub(crate) registry: Arc<Registry>,
    pub(crate) board: Board,
}

impl Routes {
    pub(super) fn answer(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        let (status, content_type, body) = match *method {
            Method::GET | Method::HEAD => self.get(path),
            _ => (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "try GET /metrics\n".into()),
        };
        Response::builder()
            .status(status)
            .header(header::CONTENT_TYPE, content_type)
            .header(header::CONTENT_LENGTH, body.len())
            .header(header::ALLOW, "GET, HEAD")
            .header(header::CACHE_CONTROL, "no-store")
            .header(header::CONTENT_SECURITY_POLICY, POLICY)
            .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
            .body(Full::new(body))
            .expect("the headers are constants")
    }

    fn get(&self, path: &str) -> (StatusCode, &'static str, Bytes) {
        match (path, PAGE.iter().find(|(own, ..)| *own == path)) {
            (_, Some(&(_, content_type, text))) => (StatusCode::OK, content_type, text.into()),
            ("/metrics", _) => {
                let mut text = String::new();
                encode(&mut text, &self.registry).expect("a String takes any text");
                (StatusCode::OK, OPENMETRICS, text.into())
            }
            ("/status.json", _) => match self.board.json() {
                Some(json) => (StatusCode::OK, "application/json", json),
                None => (StatusCode::SERVICE_UNAVAILABLE, PLAIN, "starting\n".into()),
            },
            _ => (StatusCode::NOT_FOUND, PLAIN, "try /, /status.json or /metrics\n".into()),
        }
    }
}
