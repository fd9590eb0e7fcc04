//! The types that a key can hold.
//!
//! Cloning any of them is cheap: a big one is made of shared chunks that are copied when written.
//! That is what lets a snapshot take a value of any size within one short turn.

use std::sync::Arc;

use super::{Entry, Hash, List, Set, SortedSet, Stream};
use crate::number::parse_i64;

#[derive(Clone)]
pub enum Value {
    /// A string that is too long to store inline, or that is changed in place.
    String(Arc<Vec<u8>>),
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Stream),
}

/// A borrowed value. A string looks the same whether it is inline or not.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Hash(&'a Hash),
    Stream(&'a Stream),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    /// The name that TYPE replies with.
    pub fn name(self) -> &'static str {
        match self {
            Kind::String => "string",
            Kind::List => "list",
            Kind::Set => "set",
            Kind::SortedSet => "zset",
            Kind::Hash => "hash",
            Kind::Stream => "stream",
        }
    }
}

/// A type of value other than a string.
pub trait Collection: Default + Into<Value> + 'static {
    const KIND: Kind;

    fn of(value: ValueRef<'_>) -> Option<&Self>;

    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! collections {
    ($($name:ident),*) => {
        impl Value {
            #[inline]
            pub fn as_ref(&self) -> ValueRef<'_> {
                match self {
                    Value::String(string) => ValueRef::String(string),
                    $(Value::$name(value) => ValueRef::$name(value),)*
                }
            }

            fn memory_usage(&self) -> usize {
                match self {
                    Value::String(string) => size_of::<[usize; 5]>() + string.capacity(),
                    $(Value::$name(value) => value.memory_usage(),)*
                }
            }
        }

        impl ValueRef<'_> {
            #[inline]
            pub fn kind(self) -> Kind {
                match self {
                    ValueRef::String(_) => Kind::String,
                    $(ValueRef::$name(_) => Kind::$name,)*
                }
            }

            /// How many elements a collection has. A string counts as one.
            pub fn elements(self) -> usize {
                match self {
                    ValueRef::String(_) => 1,
                    $(ValueRef::$name(value) => value.len(),)*
                }
            }
        }

        impl Entry {
            /// The name that OBJECT ENCODING replies with.
            pub fn encoding(&self) -> &'static str {
                const MAX_EMBEDDED: usize = 44;
                match self.value() {
                    ValueRef::String(_) if self.object().is_some() => "raw",
                    ValueRef::String(string) if parse_i64(string).is_some() => "int",
                    ValueRef::String(string) if string.len() <= MAX_EMBEDDED => "embstr",
                    ValueRef::String(_) => "raw",
                    $(ValueRef::$name(value) => value.encoding(),)*
                }
            }
        }

        $(
            impl From<$name> for Value {
                fn from(value: $name) -> Value {
                    Value::$name(value)
                }
            }

            impl Collection for $name {
                const KIND: Kind = Kind::$name;

                #[inline]
                fn of(value: ValueRef<'_>) -> Option<&Self> {
                    if let ValueRef::$name(value) = value { Some(value) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$name(value) = value { Some(value) } else { None }
                }
            }
        )*
    };
}

collections!(List, Set, SortedSet, Hash, Stream);

impl From<Vec<u8>> for Value {
    fn from(string: Vec<u8>) -> Value {
        Value::String(Arc::new(string))
    }
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub fn as_string(self) -> Option<&'a [u8]> {
        if let ValueRef::String(string) = self { Some(string) } else { None }
    }
}

impl Entry {
    /// The bytes that the key and its value take.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        self.size() + self.object().map_or(0, Value::memory_usage)
    }
}
