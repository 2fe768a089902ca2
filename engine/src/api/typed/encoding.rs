//! How typed keys and values become bytes. These encodings are part of the format in `docs/format.md`.

pub use crate::model::error::Problem;

/// Whether more follows a field, which must then show where it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// Another field follows.
    Inner,
    /// The field runs to the end of the key or value.
    Last,
}

/// A type of key or value: how it is read back. [`Encode`] is how it is written.
pub trait Encoding {
    /// What is read. For all but `Serde` and `Cbor`, the type itself.
    type Item;

    /// Takes one item off the front of `bytes`.
    ///
    /// # Errors
    /// If they do not start with one.
    fn decode(bytes: &mut &[u8], position: Position) -> Result<Self::Item, Problem>;
}

/// An encoding that can write a `T`: its item, or a borrowed form of that such as `str` for `String`.
pub trait Encode<T: ?Sized>: Encoding {
    /// Appends the bytes to `out`.
    ///
    /// # Errors
    /// If the item has no encoding.
    fn encode(item: &T, position: Position, out: &mut Vec<u8>) -> Result<(), Problem>;
}

/// An encoding whose bytes sort as its items do, and are equal only for equal items.
pub trait Key: Encoding {}

/// A tuple key whose first fields can be given as a `P`, such as `(7,)` for `(u64, String)`.
pub trait Prefix<P>: Key {
    /// Appends the bytes that all keys with these fields start with.
    ///
    /// # Errors
    /// As [`Encode::encode`].
    fn encode_prefix(prefix: &P, out: &mut Vec<u8>) -> Result<(), Problem>;
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Problem> {
    let (taken, rest) = bytes.split_first_chunk().ok_or("it ends too early")?;
    *bytes = rest;
    Ok(*taken)
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Key for $type {}

        impl Encoding for $type {
            type Item = Self;

            fn decode(bytes: &mut &[u8], _: Position) -> Result<Self, Problem> {
                Ok(Self::from_be_bytes(take(bytes)?) ^ Self::MIN)
            }
        }

        impl Encode<$type> for $type {
            fn encode(item: &Self, _: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
                out.extend_from_slice(&(item ^ Self::MIN).to_be_bytes());
                Ok(())
            }
        }
    )*};
}

integers!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);

impl Key for bool {}

impl Encoding for bool {
    type Item = Self;

    fn decode(bytes: &mut &[u8], _: Position) -> Result<Self, Problem> {
        match take(bytes)? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err("a bool is neither 0 nor 1".into()),
        }
    }
}

impl Encode<bool> for bool {
    fn encode(item: &Self, position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        u8::encode(&(*item).into(), position, out)
    }
}

impl<const N: usize> Key for [u8; N] {}

impl<const N: usize> Encoding for [u8; N] {
    type Item = Self;

    fn decode(bytes: &mut &[u8], _: Position) -> Result<Self, Problem> {
        take(bytes)
    }
}

impl<const N: usize> Encode<[u8; N]> for [u8; N] {
    fn encode(item: &Self, _: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        out.extend_from_slice(item);
        Ok(())
    }
}

impl Key for () {}

impl Encoding for () {
    type Item = Self;

    fn decode(_: &mut &[u8], _: Position) -> Result<Self, Problem> {
        Ok(())
    }
}

impl Encode<()> for () {
    fn encode(_: &Self, _: Position, _: &mut Vec<u8>) -> Result<(), Problem> {
        Ok(())
    }
}

impl Key for Vec<u8> {}

impl Encoding for Vec<u8> {
    type Item = Self;

    fn decode(bytes: &mut &[u8], position: Position) -> Result<Self, Problem> {
        if position == Position::Last {
            return Ok(std::mem::take(bytes).to_vec());
        }
        let mut item = Vec::new();
        loop {
            match take(bytes)? {
                [0] if bool::decode(bytes, position)
                    .map_err(|_| "a string does not end rightly")? =>
                {
                    item.push(0)
                }
                [0] => return Ok(item),
                [byte] => item.push(byte),
            }
        }
    }
}

impl Key for String {}

impl Encoding for String {
    type Item = Self;

    fn decode(bytes: &mut &[u8], position: Position) -> Result<Self, Problem> {
        Ok(Self::from_utf8(Vec::decode(bytes, position)?)?)
    }
}

fn encode_string(bytes: &[u8], position: Position, out: &mut Vec<u8>) {
    if position == Position::Last {
        return out.extend_from_slice(bytes);
    }
    for &byte in bytes {
        out.push(byte);
        out.extend((byte == 0).then_some(1));
    }
    out.extend([0, 0]);
}

macro_rules! strings {
    ($($encoding:ty: $($type:ty),*;)*) => {$($(
        impl Encode<$type> for $encoding {
            fn encode(item: &$type, position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
                encode_string(item.as_ref(), position, out);
                Ok(())
            }
        }
    )*)*};
}

strings! {
    String: String, &String, str, &str;
    Vec<u8>: Vec<u8>, &Vec<u8>, [u8], &[u8];
}

impl<const N: usize> Encode<[u8; N]> for Vec<u8> {
    fn encode(item: &[u8; N], position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
        Self::encode(&item[..], position, out)
    }
}

/// For each tuple: its inner fields, then its last; each as its encoding, its type and a name.
macro_rules! tuples {
    ($($($E:ident $T:ident $field:ident),*; $Last:ident $L:ident)|*) => {$(
        impl<$($E: Key,)* $Last: Key> Key for ($($E,)* $Last,) {}

        impl<$($E: Encoding,)* $Last: Encoding> Encoding for ($($E,)* $Last,) {
            type Item = ($($E::Item,)* $Last::Item,);

            fn decode(bytes: &mut &[u8], position: Position) -> Result<Self::Item, Problem> {
                Ok(($($E::decode(bytes, Position::Inner)?,)* $Last::decode(bytes, position)?,))
            }
        }

        impl<$($T, $E: Encode<$T>,)* $L, $Last: Encode<$L>> Encode<($($T,)* $L,)> for ($($E,)* $Last,) {
            fn encode(item: &($($T,)* $L,), position: Position, out: &mut Vec<u8>) -> Result<(), Problem> {
                let ($($field,)* last,) = item;
                $($E::encode($field, Position::Inner, out)?;)*
                $Last::encode(last, position, out)
            }
        }
    )*};
}

tuples! {
    A TA a; Z TZ
    | A TA a, B TB b; Z TZ
    | A TA a, B TB b, C TC c; Z TZ
    | A TA a, B TB b, C TC c, D TD d; Z TZ
}

/// For each prefix: its fields, as in `tuples`, then the encodings of the key's other fields.
macro_rules! prefixes {
    ($($($E:ident $T:ident $field:ident),*; $($Rest:ident)*)|*) => {$(
        impl<$($T, $E: Key + Encode<$T>,)* $($Rest: Key,)*> Prefix<($($T,)*)> for ($($E,)* $($Rest,)*) {
            fn encode_prefix(prefix: &($($T,)*), out: &mut Vec<u8>) -> Result<(), Problem> {
                let ($($field,)*) = prefix;
                $($E::encode($field, Position::Inner, out)?;)*
                Ok(())
            }
        }
    )*};
}

prefixes! {
    A TA a; B
    | A TA a; B C
    | A TA a; B C D
    | A TA a; B C D E
    | A TA a, B TB b; C
    | A TA a, B TB b; C D
    | A TA a, B TB b; C D E
    | A TA a, B TB b, C TC c; D
    | A TA a, B TB b, C TC c; D E
    | A TA a, B TB b, C TC c, D TD d; E
}
