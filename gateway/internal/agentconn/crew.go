package agentconn

import (
	"sync"
	"sync/atomic"
)

// mostIdle is about how many sessions are at work at once on a busy gateway.
const mostIdle = 256

// crew runs sessions' writers and handlers. They are short, and need a deep stack,
// which a new goroutine would have to grow each time. So some stay for the next.
type crew struct {
	tasks   chan func()
	idle    atomic.Int32
	members sync.WaitGroup
}

// run starts a task at once.
func (c *crew) run(task func()) {
	select {
	case c.tasks <- task:
	default:
		c.members.Go(func() {
			for task != nil {
				task()
				if task = nil; c.idle.Add(1) <= mostIdle {
					task = <-c.tasks
				}
				c.idle.Add(-1)
			}
		})
	}
}

// dismiss waits for the tasks that run. No more may be started.
func (c *crew) dismiss() {
	close(c.tasks)
	c.members.Wait()
}
