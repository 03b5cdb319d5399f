package waves

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Amount is a number of targets, or a percentage of them. The zero Amount is unset.
type Amount struct {
	n            int
	percent, set bool
}

// ParseAmount reads "N" or "N%". Blank text is unset.
func ParseAmount(text string) (Amount, error) {
	if strings.TrimSpace(text) == "" {
		return Amount{}, nil
	}
	digits, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 31)
	if errors.Is(err, strconv.ErrRange) && !percent {
		return Amount{}, fmt.Errorf("%.32q is more than %d; give a smaller number, such as 10, or 100%% for all", text, math.MaxInt32)
	}
	if err != nil || percent && n > 100 {
		return Amount{}, fmt.Errorf("%.32q is neither a whole number, such as 10, nor a percentage from 0%% to 100%%", text)
	}
	return Amount{n: int(n), percent: percent, set: true}, nil
}

// String formats the amount as ParseAmount reads it.
func (a Amount) String() string {
	switch {
	case !a.set:
		return ""
	case a.percent:
		return strconv.Itoa(a.n) + "%"
	}
	return strconv.Itoa(a.n)
}

// None reports whether the amount was given as 0 or 0%.
func (a Amount) None() bool { return a.set && a.n == 0 }

// of returns the amount as a number out of total, or unset if the amount is unset. A percentage is rounded down,
// which is the cautious choice both for a wave's size and for a failure budget.
func (a Amount) of(total, unset int) int {
	switch {
	case !a.set:
		return unset
	case a.percent:
		return total * a.n / 100
	}
	return min(a.n, total)
}
