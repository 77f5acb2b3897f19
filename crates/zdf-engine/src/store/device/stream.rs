//! A stream on its way onto a device.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use zdf_proto::stream::{self, Description};
use zdf_proto::{Name, Publication};

use super::Device;
use super::disk::Disk;
use crate::error::store::{Outcome, Result, StoreError};
use crate::store::destination::StreamSink;

struct DeviceStream {
    disk: Arc<Disk>,
    hook_pending: Arc<AtomicBool>,
}

/// A stream that has written anything ends the run, so nothing can follow it onto the device.
impl stream::Destination for Device {
    type Sink = StreamSink;

    fn wants(&self, name: &Name) -> bool {
        self.policy.admits(name)
    }

    fn open_stream(&self, stream: &Description) -> Outcome<StreamSink> {
        if let Some(taken) = &*self.taken() {
            let (path, by) = (self.disk.path().into(), taken.name.clone());
            return Err(StoreError::Taken { path, by }.into());
        }
        self.disk.check_room(stream.size.unwrap_or(0), 0)?;
        let (disk, hook_pending) = (Arc::clone(&self.disk), Arc::clone(&self.hook_pending));
        Ok(Box::new(DeviceStream { disk, hook_pending }))
    }
}

impl stream::Sink for DeviceStream {
    type Error = StoreError;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.disk.check_room(offset.saturating_add(bytes.len() as u64), 0)?;
        self.disk.write_through(offset, bytes)
    }

    fn finish(&mut self, publication: &Publication) -> Result<()> {
        self.disk.finish(publication.manifest.geometry().size())?;
        self.hook_pending.store(true, Relaxed);
        Ok(())
    }
}
