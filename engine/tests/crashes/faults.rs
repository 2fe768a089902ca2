//! What goes wrong during a run, beside the crash that ends it.

use fastrand::Rng;
use tercet::Error;
use tercet_device::sim::SimFileSystem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// One write, sync or change of a name fails.
    Write,
    /// One read fails.
    Read,
    /// One read gives a wrong byte, as a damaged page does.
    Damage,
    /// The log's mapping is cut off from its file.
    Mapping,
    /// The disk fills, and stays so until the database has been opened again.
    FullDisk,
}

impl Fault {
    /// A fault for some runs.
    pub fn choose(rng: &mut Rng) -> Option<Self> {
        match rng.u8(..24) {
            0 | 1 => Some(Self::Write),
            2 | 3 => Some(Self::Read),
            4 => Some(Self::Damage),
            5 => Some(Self::Mapping),
            6..9 => Some(Self::FullDisk),
            _ => None,
        }
    }

    pub fn can_be_aimed(self) -> bool {
        matches!(self, Self::Read | Self::Damage)
    }

    pub fn strike_within(self, fs: &SimFileSystem, within: u64, rng: &mut Rng) {
        let later = rng.u64(..within);
        match self {
            Self::Write => fs.fail_at(fs.events() + later),
            Self::Read => fs.fail_read_after(later),
            Self::Damage => fs.garble_read_after(later),
            Self::Mapping => fs.fail_mapping_after(later / 4),
            Self::FullDisk => fs.set_capacity(Some(fs.used() + later * later)),
        }
    }

    pub fn explains(self, fs: &SimFileSystem, error: &Error) -> bool {
        match (self, error) {
            (Self::FullDisk, Error::Io(error)) => error.kind() == std::io::ErrorKind::StorageFull,
            (Self::FullDisk, _) => false,
            (_, Error::Stopped(cause)) => self.explains(fs, cause),
            // A sync that fails drops pages, which are missed until recovery has made them again.
            (_, Error::Damaged { .. }) => self == Self::Damage || fs.has_failed_sync(),
            _ => self != Self::Damage && matches!(error, Error::Io(_)),
        }
    }
}
