//! What the analyses of programs that race have found.

use serde::Serialize;

use super::{bounds, lin, refine, rg, shape};
use crate::report::Style;

macro_rules! findings {
    ($($kind:ident($found:ty),)*) => {
        #[derive(Clone, Debug, Serialize)]
        #[serde(untagged)]
        pub enum Findings {
            $($kind($found),)*
        }

        $(impl From<$found> for Findings {
            fn from(found: $found) -> Findings {
                Findings::$kind(found)
            }
        })*

        impl Findings {
            pub fn blocks(&self, style: Style) -> Vec<String> {
                let blocks = match self {
                    $(Findings::$kind(found) => found.blocks(style),)*
                };
                blocks.into_iter().map(|block| style.words(block)).collect()
            }
        }
    };
}

findings! {
    Rg(rg::Conditions),
    Shape(shape::Shapes),
    Lin(lin::Linearization),
    History(lin::Timeline),
    Bounds(bounds::Costs),
    Refinement(refine::Refinement),
    Visible(refine::Visible),
}
