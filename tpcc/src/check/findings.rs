//! What a check found, in bounded space.

use std::fmt;

use crate::Scale;

/// The most breaches of one condition that are named.
const EXAMPLES: usize = 10;

const RULES: [&str; 12] = [
    "W_YTD is the sum of D_YTD",
    "D_NEXT_O_ID - 1 is the last order and the last new order",
    "a district's new orders have no gaps",
    "a district has as many order lines as its orders say",
    "an order has no carrier exactly if it is new",
    "an order has as many lines as it says",
    "a line has a delivery date exactly if its order has a carrier",
    "W_YTD is the sum of the warehouse's history",
    "D_YTD is the sum of the district's history",
    "C_BALANCE is the customer's delivered lines less their history",
    "a district's orders that are not new were delivered by the load or by a Delivery",
    "C_BALANCE + C_YTD_PAYMENT is the customer's delivered lines",
];

/// The results of a check. It displays as a line for each condition, and one for each named breach.
#[derive(Clone, Debug)]
pub struct Findings {
    scale: Scale,
    conditions: Vec<Condition>,
    pub(super) rows: u64,
}

/// One consistency condition, and how the data stands to it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Condition {
    /// Its number in the specification, from 1 to 12.
    pub number: usize,
    /// What it demands.
    pub rule: &'static str,
    /// How often it is broken.
    pub breaches: u64,
    /// The first ten breaches, each as its row and what is wrong there.
    pub examples: Vec<String>,
}

impl Findings {
    pub(super) fn new(scale: Scale) -> Self {
        let unbroken =
            |(number, rule)| Condition { number, rule, breaches: 0, examples: Vec::new() };
        Self { scale, conditions: (1..).zip(RULES).map(unbroken).collect(), rows: 0 }
    }

    /// Whether all conditions hold.
    pub fn passed(&self) -> bool {
        self.breaches() == 0
    }

    /// The breaches of all conditions.
    pub fn breaches(&self) -> u64 {
        self.conditions.iter().map(|condition| condition.breaches).sum()
    }

    /// All twelve conditions, in order.
    pub fn conditions(&self) -> &[Condition] {
        &self.conditions
    }

    /// The scale of the data.
    pub fn scale(&self) -> Scale {
        self.scale
    }

    /// The rows of CUSTOMER, HISTORY, ORDER, NEW-ORDER and ORDER-LINE that were examined.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub(super) fn breach(
        &mut self,
        number: usize,
        row: impl fmt::Display,
        what: impl fmt::Display,
    ) {
        let condition = &mut self.conditions[number - 1];
        condition.breaches += 1;
        if condition.examples.len() < EXAMPLES {
            condition.examples.push(format!("{row}: {what}"));
        }
    }

    /// Demands that two named figures of `row` are equal.
    pub(super) fn compare<T: PartialEq + fmt::Display>(
        &mut self,
        number: usize,
        row: impl fmt::Display,
        (left_name, left): (&str, T),
        (right_name, right): (&str, T),
    ) {
        if left != right {
            self.breach(
                number,
                row,
                format_args!("{left_name} is {left}, but {right_name} is {right}"),
            );
        }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Condition { number, rule, breaches, examples } in &self.conditions {
            let state = if *breaches == 0 { "holds" } else { "BROKEN" };
            writeln!(f, "condition {number:>2} {state:<6} {rule}")?;
            examples.iter().try_for_each(|example| writeln!(f, "    {example}"))?;
            if *breaches > examples.len() as u64 {
                writeln!(f, "    and {} more", breaches - examples.len() as u64)?;
            }
        }
        Ok(())
    }
}
