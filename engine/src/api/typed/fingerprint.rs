//! A hash of all that a value shows to serde, which compares two values of a type without `PartialEq`.
//!
//! Unlike encoded bytes, it includes the kind of each part and the names of fields and variants. It leaves
//! out the order within maps and sequences: a `HashSet` is a sequence, and comes back in any order.

use std::fmt::Display;

use serde::ser::{self, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The fingerprint of a value whose parts are nested at most `max_depth` deep.
pub(super) fn fingerprint<T: Serialize>(value: &T, max_depth: usize) -> Result<u64, Failure> {
    value.serialize(Hasher { hash: 0, depth_left: max_depth })
}

/// Why a value has no fingerprint.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Failure(String);

impl ser::Error for Failure {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

/// Hashes one value, and is also the state of a compound one.
#[derive(Clone, Copy)]
struct Hasher {
    hash: u64,
    depth_left: usize,
}

impl Hasher {
    fn with(self, bytes: impl AsRef<[u8]>) -> Self {
        Self { hash: xxh3_64_with_seed(bytes.as_ref(), self.hash), ..self }
    }

    fn with_variant(self, index: u32, name: &str) -> Self {
        self.with("variant").with(index.to_le_bytes()).with(name)
    }

    /// The hash so far, followed by a part of the value.
    fn with_part<T: Serialize + ?Sized>(self, part: &T) -> Result<Self, Failure> {
        let depth_left = self.depth_left.checked_sub(1);
        let depth_left = depth_left.ok_or_else(|| Failure("it is nested too deeply".into()))?;
        Ok(Self { hash: part.serialize(Self { depth_left, ..self })?, ..self })
    }
}

/// Hashes the elements of a sequence or the entries of a map, each apart from the others.
struct Unordered {
    start: Hasher,
    /// The start, followed by the key of the current entry.
    entry: Hasher,
    sum: u64,
}

impl Unordered {
    fn new(start: Hasher) -> Self {
        Self { start, entry: start, sum: 0 }
    }

    fn add<T: Serialize + ?Sized>(&mut self, part: &T) -> Result<(), Failure> {
        self.sum = self.sum.wrapping_add(self.entry.with_part(part)?.hash);
        Ok(())
    }

    fn finish(self) -> Result<u64, Failure> {
        Ok(self.start.with(self.sum.to_le_bytes()).hash)
    }
}

macro_rules! numbers {
    ($($method:ident $type:ty),*) => {$(
        fn $method(self, number: $type) -> Result<u64, Failure> {
            Ok(self.with(stringify!($type)).with(number.to_le_bytes()).hash)
        }
    )*};
}

impl Serializer for Hasher {
    type Ok = u64;
    type Error = Failure;
    type SerializeSeq = Unordered;
    type SerializeMap = Unordered;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    numbers! {
        serialize_u8 u8, serialize_u16 u16, serialize_u32 u32, serialize_u64 u64, serialize_u128 u128,
        serialize_i8 i8, serialize_i16 i16, serialize_i32 i32, serialize_i64 i64, serialize_i128 i128,
        serialize_f32 f32, serialize_f64 f64
    }

    /// As in both formats, so that a value shows what it has stored.
    fn is_human_readable(&self) -> bool {
        false
    }

    fn serialize_bool(self, value: bool) -> Result<u64, Failure> {
        self.with("bool").serialize_u8(value.into())
    }

    fn serialize_char(self, value: char) -> Result<u64, Failure> {
        self.with("char").serialize_u32(value.into())
    }

    fn serialize_str(self, value: &str) -> Result<u64, Failure> {
        Ok(self.with("str").with(value).hash)
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<u64, Failure> {
        Ok(self.with("bytes").with(value).hash)
    }

    fn serialize_none(self) -> Result<u64, Failure> {
        Ok(self.with("none").hash)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Failure> {
        Ok(self.with("some").with_part(value)?.hash)
    }

    fn serialize_unit(self) -> Result<u64, Failure> {
        Ok(self.with("unit").hash)
    }

    fn serialize_unit_struct(self, name: &str) -> Result<u64, Failure> {
        self.with(name).serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, index: u32, name: &str) -> Result<u64, Failure> {
        Ok(self.with_variant(index, name).hash)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &str,
        value: &T,
    ) -> Result<u64, Failure> {
        Ok(self.with(name).with_part(value)?.hash)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        index: u32,
        name: &str,
        value: &T,
    ) -> Result<u64, Failure> {
        Ok(self.with_variant(index, name).with_part(value)?.hash)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Unordered, Failure> {
        Ok(Unordered::new(self.with("seq")))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Unordered, Failure> {
        Ok(Unordered::new(self.with("map")))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Failure> {
        Ok(self.with("tuple"))
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Self, Failure> {
        Ok(self.with(name))
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Self, Failure> {
        Ok(self.with(name))
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        index: u32,
        name: &str,
        _: usize,
    ) -> Result<Self, Failure> {
        Ok(self.with_variant(index, name))
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        index: u32,
        name: &str,
        _: usize,
    ) -> Result<Self, Failure> {
        Ok(self.with_variant(index, name))
    }
}

impl ser::SerializeSeq for Unordered {
    type Ok = u64;
    type Error = Failure;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, element: &T) -> Result<(), Failure> {
        self.add(element)
    }

    fn end(self) -> Result<u64, Failure> {
        self.finish()
    }
}

impl ser::SerializeMap for Unordered {
    type Ok = u64;
    type Error = Failure;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Failure> {
        self.start.with_part(key).map(|entry| self.entry = entry)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Failure> {
        self.add(value)
    }

    fn end(self) -> Result<u64, Failure> {
        self.finish()
    }
}

/// For each kind of value with fields: its trait, its method, and the field's name if it has one.
macro_rules! compounds {
    ($($trait:ident $method:ident $($name:ident)?),*) => {$(
        impl ser::$trait for Hasher {
            type Ok = u64;
            type Error = Failure;

            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                field: &T,
            ) -> Result<(), Failure> {
                *self = self$(.with($name))?.with_part(field)?;
                Ok(())
            }

            fn end(self) -> Result<u64, Failure> {
                Ok(self.with("end").hash)
            }
        }
    )*};
}

compounds! {
    SerializeTuple serialize_element,
    SerializeTupleStruct serialize_field,
    SerializeTupleVariant serialize_field,
    SerializeStruct serialize_field name,
    SerializeStructVariant serialize_field name
}
