//! What a participant is called. A node holds a hundred thousand of these, each in several places.

use arcstr::ArcStr;

/// Its name in the API and its MCPTT ID, behind one thin pointer. Neither holds a control character.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Names(ArcStr);

impl Names {
    pub fn new(id: &str, user: &str) -> Self {
        Self([id, user].join("\n").into())
    }

    pub fn id(&self) -> &str {
        self.0.split_once('\n').unwrap_or_default().0
    }

    pub fn user(&self) -> &str {
        self.0.split_once('\n').unwrap_or_default().1
    }
}
