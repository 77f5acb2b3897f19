//! A block device or an existing file as a destination. It is written in place, with no spool.

mod backlog;
mod disk;
mod image;
mod stream;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use zdf_proto::reuse::Basis;
use zdf_proto::{Fault, Name, Presence, Publication, Refusal, Shape, Store};

pub(super) use self::disk::Disk;
use self::image::Image;
use super::basis::Files;
use super::destination::Destination;
use super::policy::Policy;
use super::temporary;
use crate::error::store::{Outcome, Result, StoreError};

pub(crate) struct Device {
    disk: Arc<Disk>,
    policy: Policy,
    /// Holds only receipts.
    folder: PathBuf,
    taken: Mutex<Option<Taken>>,
    hook_pending: Arc<AtomicBool>,
}

/// The content that has begun to overwrite the device. No other may follow it.
struct Taken {
    name: Name,
    image: Image,
    delivered: bool,
}

impl Device {
    /// Fails if anything else is using it.
    pub(crate) fn claim(path: &Path, policy: Policy) -> Result<Self> {
        let disk = Arc::new(Disk::claim(path)?);
        let folder = temporary::for_device(&path.canonicalize().unwrap_or_else(|_| path.into()));
        Ok(Self { disk, policy, folder, taken: Mutex::default(), hook_pending: Arc::default() })
    }

    fn taken(&self) -> MutexGuard<'_, Option<Taken>> {
        self.taken.lock().expect("nothing panics under this lock")
    }

    fn check(&self, taken: Option<&Taken>, publication: &Publication) -> Outcome<Presence> {
        let manifest = &publication.manifest;
        if manifest.shape() != Shape::File {
            return Err(Fault::Refused(Refusal::NotAFile));
        }
        self.disk.check_room(manifest.geometry().size(), publication.zeros)?;
        match taken {
            Some(Taken { name, image, .. }) if image.manifest.hash() != manifest.hash() => {
                Err(StoreError::Taken { path: self.disk.path().into(), by: name.clone() }.into())
            }
            Some(Taken { delivered: true, .. }) => Ok(Presence::Present),
            _ => Ok(Presence::Missing),
        }
    }
}

impl Store for Device {
    type Error = StoreError;
    type Spool = Image;

    fn examine(&self, publication: &Publication) -> Outcome<Presence> {
        if !self.policy.admits(&publication.name) {
            return Ok(Presence::Unwanted);
        }
        self.check(self.taken().as_ref(), publication)
    }

    fn basis(&self, publication: &Publication, enough: u64) -> Option<Box<dyn Basis>> {
        let mut files = Files::new(enough);
        files.add_disk(&self.disk, publication.manifest.geometry().size());
        files.add_named(&self.policy.reuse);
        Some(Box::new(files))
    }

    /// A sender that comes back with another geometry starts the same content afresh.
    fn open(&self, publication: &Publication) -> Outcome<Image> {
        let (mut taken, manifest) = (self.taken(), publication.manifest);
        if self.check(taken.as_ref(), publication)? == Presence::Present {
            return Err(Fault::Busy);
        }
        let begun = taken.take().map(|it| it.image).filter(|image| image.manifest == manifest);
        let image = begun.unwrap_or_else(|| Image::new(Arc::clone(&self.disk), manifest));
        *taken =
            Some(Taken { name: publication.name.clone(), image: image.clone(), delivered: false });
        Ok(image)
    }

    fn deliver(&self, image: &Image, _: &Publication) -> Outcome<()> {
        self.disk.finish(image.manifest.geometry().size())?;
        self.taken().iter_mut().for_each(|taken| taken.delivered = true);
        self.hook_pending.store(true, Relaxed);
        Ok(())
    }
}

impl Destination for Device {
    fn path(&self) -> &Path {
        &self.folder
    }

    fn pending_hook(&self, _: &Publication) -> Result<Option<PathBuf>> {
        Ok(self.hook_pending.load(Relaxed).then(|| self.disk.path().into()))
    }

    fn take_hook(&self, _: &Publication) -> bool {
        self.hook_pending.swap(false, Relaxed)
    }
}
