//! `zdf`: the tools that go with the sender and the receiver.

use clap::Parser;

use crate::exit::{Exit, Failure};
use crate::settings::{ToolArgs, ToolCommand};
use crate::{demo, keyfile, listen, manual, relay, status};

pub(crate) async fn main() -> Result<Exit, Failure> {
    match ToolArgs::parse().command {
        ToolCommand::Demo { path } => return demo::run(path).await,
        ToolCommand::Listen(settings) => return listen::run(settings.resolve()?).await,
        ToolCommand::Status { address, json } => return status::command::run(address, json).await,
        ToolCommand::Relay(args) => return relay::run(args).await,
        ToolCommand::Keygen { kind, file } => tracing::info!("{}", keyfile::generate(kind, &file)?),
        ToolCommand::Manual { folder } => {
            let written = manual::write(&folder);
            written.map_err(|cause| Failure::Path { action: "write to", path: folder, cause })?;
        }
    }
    Ok(Exit::Done)
}
