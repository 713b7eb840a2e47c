//! How a live type is given a stored form of its own.
//!
//! The macros are for a form that has the live type's fields or variants. They name each one, so a change to the live
//! type does not compile until it has a place in the format. Where the two differ, implement [`Stored`] by hand.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub trait Stored {
    type Form: Serialize + DeserializeOwned;

    fn to_form(&self) -> Self::Form;

    fn from_form(form: Self::Form) -> Self;
}

/// Declares the form of a struct. Its fields are stored in this order, under these names.
macro_rules! struct_form {
    ($(#[$meta:meta])* $form:ident for $live:ident { $($(#[$key:meta])* $field:ident: $type:ty,)+ }) => {
        $(#[$meta])*
        pub struct $form {
            $($(#[$key])* $field: $type,)+
        }

        impl Stored for $live {
            type Form = $form;

            fn to_form(&self) -> $form {
                let Self { $($field),+ } = self;
                $form { $($field: $field.to_form()),+ }
            }

            fn from_form(form: $form) -> Self {
                Self { $($field: Stored::from_form(form.$field)),+ }
            }
        }
    };
}

/// Declares the form of an enum: a word for each variant.
macro_rules! enum_form {
    ($form:ident for $live:ident { $($variant:ident = $word:literal),+ }) => {
        #[derive(Serialize, Deserialize)]
        pub enum $form {
            $(#[serde(rename = $word)] $variant),+
        }

        impl Stored for $live {
            type Form = $form;

            fn to_form(&self) -> $form {
                match self { $(Self::$variant => $form::$variant),+ }
            }

            fn from_form(form: $form) -> Self {
                match form { $($form::$variant => Self::$variant),+ }
            }
        }
    };
}

pub(super) use {enum_form, struct_form};

/// Only types of the standard library are stored as they are.
macro_rules! own_form {
    ($($type:ty),+) => {$(
        impl Stored for $type {
            type Form = Self;

            fn to_form(&self) -> Self {
                self.clone()
            }

            fn from_form(form: Self) -> Self {
                form
            }
        }
    )+};
}

own_form!(
    bool,
    u8,
    u16,
    u32,
    u64,
    (u16, u16),
    String,
    Arc<str>,
    Box<[u8]>,
    SocketAddr
);

impl<T: Stored> Stored for Option<T> {
    type Form = Option<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.as_ref().map(T::to_form)
    }

    fn from_form(form: Self::Form) -> Self {
        form.map(T::from_form)
    }
}

impl<T: Stored> Stored for Vec<T> {
    type Form = Vec<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(T::to_form).collect()
    }

    fn from_form(form: Self::Form) -> Self {
        form.into_iter().map(T::from_form).collect()
    }
}

impl<T: Stored> Stored for Box<T> {
    type Form = Box<T::Form>;

    fn to_form(&self) -> Self::Form {
        T::to_form(self).into()
    }

    fn from_form(form: Self::Form) -> Self {
        T::from_form(*form).into()
    }
}

impl<T: Stored> Stored for Arc<T> {
    type Form = Box<T::Form>;

    fn to_form(&self) -> Self::Form {
        T::to_form(self).into()
    }

    fn from_form(form: Self::Form) -> Self {
        T::from_form(*form).into()
    }
}
