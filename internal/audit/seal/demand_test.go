package seal

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestSealingWaitsBehindOneReceiptAndWaitingReceiptsShareOneSeal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const receipts = 20
		r := newRig(t)
		s, j := r.gateway(Config{}), r.enqueue("job", time.Now())
		j.answer(succeeded, time.Now())
		p := s.partitions[part]
		p.lock <- struct{}{}
		var wg sync.WaitGroup
		for range receipts {
			wg.Go(func() { expect.Must(s.Receipt(t.Context(), j.record)) })
		}
		synctest.Wait()
		// This is where a round of sealing would wait. Those behind it in the queue have begun no seal.
		ahead := p.demand.begun.Load()
		<-p.lock
		wg.Wait()
		if seals := p.demand.begun.Load(); ahead != 1 || seals != 2 {
			t.Errorf("%d receipts were ahead of sealing, and %d receipts made %d seals", ahead, receipts, seals)
		}

		later := r.enqueue("later", time.Now())
		later.answer(succeeded, time.Now())
		later.prove(s)
	})
}
