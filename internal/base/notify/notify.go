// Package notify wakes a goroutine that waits for work.
package notify

// Signal wakes the one goroutine that receives from it. Notifications that it has not
// yet received count as one.
type Signal chan struct{}

// New returns a Signal with nothing pending.
func New() Signal { return make(Signal, 1) }

// Notify never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}
