//! The architectures that are compared. All are this engine, opened with different options.

/// Which of the buffer manager's techniques are on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Techniques {
    pub cache_lines: bool,
    pub mini_pages: bool,
    pub swizzling: bool,
}

impl Techniques {
    /// Each technique's name, and whether it is on.
    pub fn named(self) -> [(&'static str, bool); 3] {
        [
            ("cache lines", self.cache_lines),
            ("mini pages", self.mini_pages),
            ("swizzling", self.swizzling),
        ]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Design {
    ThreeTiers,
    WholePages,
    /// The engine cannot read a page where it lies. The least DRAM that works stands in for the CPU's
    /// caches, so that all but the hottest lines are read from PMem each time.
    InPlace,
    NoPmem,
    /// The steps from a basic buffer manager to three tiers.
    Basic,
    PlusCacheLines,
    PlusMiniPages,
    PlusSwizzling,
}

impl Design {
    /// The one without PMem is last, since opening it moves the data to SSD.
    pub const ARCHITECTURES: [Self; 4] =
        [Self::ThreeTiers, Self::WholePages, Self::InPlace, Self::NoPmem];

    /// A basic buffer manager, each technique that is `allowed`, and reading in place.
    pub fn steps(allowed: Techniques) -> impl Iterator<Item = Self> {
        let steps = [
            (Self::Basic, true),
            (Self::PlusCacheLines, allowed.cache_lines),
            (Self::PlusMiniPages, allowed.mini_pages),
            (Self::PlusSwizzling, allowed.swizzling),
            (Self::InPlace, true),
        ];
        steps.into_iter().filter_map(|(design, is_allowed)| is_allowed.then_some(design))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ThreeTiers => "three tiers",
            Self::WholePages => "whole-page PMem",
            Self::InPlace => "PMem in place (approx.)",
            Self::NoPmem => "DRAM and SSD",
            Self::Basic => "basic buffer manager",
            Self::PlusCacheLines => "with cache lines",
            Self::PlusMiniPages => "and mini pages",
            Self::PlusSwizzling => "and swizzling",
        }
    }

    /// Those of the `allowed` techniques that this design uses.
    pub fn techniques(self, allowed: Techniques) -> Techniques {
        let (cache_lines, mini_pages, swizzling) = match self {
            Self::Basic => (false, false, false),
            Self::PlusCacheLines => (true, false, false),
            Self::PlusMiniPages => (true, true, false),
            Self::WholePages | Self::NoPmem => (false, false, true),
            Self::ThreeTiers | Self::InPlace | Self::PlusSwizzling => (true, true, true),
        };
        Techniques {
            cache_lines: cache_lines && allowed.cache_lines,
            mini_pages: mini_pages && allowed.mini_pages,
            swizzling: swizzling && allowed.swizzling,
        }
    }
}
