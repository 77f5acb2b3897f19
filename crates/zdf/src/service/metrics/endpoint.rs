//! The address at which metrics and the status are served, as it changes from one reload to the next.

use std::net::SocketAddr;

use tracing::info;

use super::routes::Routes;
use super::server::{BindError, Server};

pub(crate) struct Endpoint {
    routes: Routes,
    /// The server, and the address that was asked of it.
    serving: Option<(SocketAddr, Server)>,
    /// What port 0 has come to mean. Scrapers know that port, so it is used again if it is free.
    chosen_port: Option<u16>,
}

impl Endpoint {
    pub(crate) fn new(routes: Routes) -> Self {
        Self { routes, serving: None, chosen_port: None }
    }

    /// Serves at `address` from now on, or nowhere.
    pub(crate) async fn move_to(&mut self, address: Option<SocketAddr>) -> Result<(), BindError> {
        if self.serving.as_ref().map(|(asked, _)| *asked) == address {
            return Ok(());
        }
        let next = match address {
            Some(address) => Some((address, self.bind(address).await?)),
            None => None,
        };
        if let Some((_, old)) = std::mem::replace(&mut self.serving, next) {
            old.close().await;
        }
        Ok(())
    }

    async fn bind(&mut self, asked: SocketAddr) -> Result<Server, BindError> {
        let mut address = asked;
        if let (0, Some(port)) = (asked.port(), self.chosen_port) {
            address.set_port(port);
        }
        // Two addresses with one port may overlap, as 127.0.0.1 and 0.0.0.0 do.
        let in_the_way = self.serving.take_if(|(_, old)| old.address().port() == address.port());
        if let Some((_, old)) = in_the_way {
            old.close().await;
        }
        let server = match Server::bind(address, self.routes.clone()).await {
            Err(_) if address != asked => Server::bind(asked, self.routes.clone()).await?,
            bound => bound?,
        };
        if asked.port() == 0 {
            self.chosen_port = Some(server.address().port());
        }
        info!("serving metrics at http://{}/metrics", server.address());
        Ok(server)
    }
}
