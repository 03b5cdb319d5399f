package engine

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
)

// certify gives the host's connection a certificate, and returns it.
func (h *host) certify(name string) []byte {
	der := []byte(strings.Repeat(name, 100))
	h.link = h.Attach(h.link.claim, der, h)
	return der
}

func (h *host) runShell() string {
	id := h.enqueue(h.shell())
	h.start(id, 1)
	h.succeed(id)
	return id
}

func (h *host) wantCertificate(want []byte, ids ...string) {
	h.t.Helper()
	for i, id := range ids {
		if got := must(h.RecordForReceipt(h.t.Context(), operator, id)).GetAgentCertificate(); !bytes.Equal(got, want) {
			h.t.Fatalf("job %d has the certificate %.10q, want %.10q", i, got, want)
		}
	}
}

func (h *host) storedCertificates() []store.Record {
	return must(h.Store.Scan(h.t.Context(), h.partition(), store.Range{Prefix: certificatePrefix, Limit: 10}))
}

func TestACertificateIsWrittenOnceForAllItsJobs(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		der, writes := h.certify("first"), 0
		h.spy().onCommit = func(c store.Commit) error {
			if slices.ContainsFunc(c.Writes, func(w store.Write) bool { return bytes.Contains(w.Value, der) }) {
				writes++
			}
			return nil
		}
		ids := []string{h.runShell(), h.runShell(), h.runShell()}
		renewed := h.certify("second")
		h.wantCertificate(renewed, h.runShell())
		h.wantCertificate(der, ids...)
		if writes != 1 {
			t.Errorf("the certificate was written %d times", writes)
		}
	})
}

func TestTheNextJobStoresALostCertificateAgain(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		der, first := h.certify("first"), h.runShell()
		h.write(store.Write{Key: h.storedCertificates()[0].Key, Delete: true})
		found := inconsistencies(t.Context(), h.Service, h.partition())
		if len(found) != 1 || !strings.Contains(found[0].Problem, "certificate") {
			t.Fatalf("the check found %v", found)
		}
		must(0, found[0].Repair(t.Context()))
		must(0, h.sweeper.pruneCertificates(t.Context(), &cluster.Lease{Partition: h.partition()}))
		if found := inconsistencies(t.Context(), h.Service, h.partition()); len(found) > 0 {
			t.Errorf("the repair has left %v", found)
		}
		h.wantCertificate(nil, first)
		h.wantCertificate(der, h.runShell(), first)
	})
}

func TestACertificateLastsAsLongAsItsJobs(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		const day = 24 * time.Hour
		pass := func(d time.Duration) {
			h.pass(d)
			h.pass(0)
			must(0, h.sweeper.pruneCertificates(t.Context(), &cluster.Lease{Partition: h.partition()}))
		}
		old := h.certify("old")
		h.runShell()
		pass(4 * day)
		last := h.runShell() // on the same connection, long after it wrote the record
		pass(3 * day)
		renewed := h.certify("new")
		latest := h.runShell()
		pass(DefaultJobRetention - 3*day - time.Hour)
		h.wantCertificate(old, last)
		pass(2 * time.Hour)
		if h.wantCertificate(renewed, latest); len(h.storedCertificates()) != 1 {
			t.Error("a certificate that no job names is still stored")
		}
		if pass(DefaultJobRetention); len(h.storedCertificates()) != 0 {
			t.Error("a server without jobs still has a certificate")
		}
	})
}
