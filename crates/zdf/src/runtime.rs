//! The threads of a command: one for signals and all that it shows, and a pool for what blocks. The
//! engine has threads of its own.

use std::process::ExitCode;

use crate::exit::{Exit, Failure};
use crate::{log, memory};

pub(crate) fn run(command: impl Future<Output = Result<Exit, Failure>>) -> ExitCode {
    memory::share_one_arena();
    log::init(0, 0);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(Failure::system("start")).and_then(|runtime| {
        let result = runtime.block_on(command);
        // Work that is still under way is safe to cut off, as a kill at any moment must be.
        runtime.shutdown_background();
        result
    });
    let exit = result.unwrap_or_else(|failure| {
        tracing::error!("{failure}");
        failure.exit()
    });
    log::flush();
    ExitCode::from(exit as u8)
}

/// Does `work` in the pool. A panic there is a panic here.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let joined = tokio::task::spawn_blocking(work).await;
    joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
