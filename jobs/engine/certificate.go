package engine

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"path"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// A job's receipt needs the certificate with which the agent answered. Each certificate is stored once,
// and the jobs name it.

const (
	certificatePrefix  = "job-certificate/"
	certificateIDBytes = 16
	// certificateUse is how long a connection answers jobs with a stored certificate before it writes the
	// record again. Pruning waits that long once more, in case the gateways' clocks differ.
	certificateUse = 24 * time.Hour
)

func certificateKey(s fleet.Server, id []byte) string {
	return certificatePrefix + s.String() + "/" + hex.EncodeToString(id)
}

// linkCertificate is the certificate of an agent's connection. Its id is nil if there is none.
type linkCertificate struct {
	der, id []byte
	// version and usedUntil are those of the record that this connection wrote last.
	version   store.Version
	usedUntil time.Time
}

func newLinkCertificate(der []byte) linkCertificate {
	if len(der) == 0 {
		return linkCertificate{}
	}
	sum := sha256.Sum256(der)
	return linkCertificate{der: der, id: sum[:certificateIDBytes]}
}

// keep makes sure that the certificate is stored once the transaction has been committed.
func (c *linkCertificate) keep(t *txn) {
	if c.id == nil || t.certificateKept {
		return
	}
	t.certificateKept = true
	key := certificateKey(t.server, c.id)
	if t.firstTry && t.now.Before(c.usedUntil) {
		// A failover or a repair may have removed the record. The next try then writes it.
		t.tx.Require(store.Check{Key: key, Version: c.version})
		return
	}
	until := t.now.Round(0).Add(certificateUse) // by the wall clock, which is the one that pruning uses
	t.tx.Save(key, &recordv1.AgentCertificate{Der: c.der, UsedUntil: timestamppb.New(until)})
	t.tx.AfterCommit(func() { c.version, c.usedUntil = t.tx.ID(), until })
}

// RecordForReceipt is Record with the agent's certificate, unless that is lost.
func (r *Reader) RecordForReceipt(ctx context.Context, p access.Principal, id string) (*recordv1.Job, error) {
	record, err := r.Record(ctx, p, id)
	if err != nil || record.GetAgentCertificateId() == nil {
		return record, err
	}
	server, stored := serverOf(record), new(recordv1.AgentCertificate)
	_, err = store.Load(ctx, r.store, server.Partition(), certificateKey(server, record.GetAgentCertificateId()), stored)
	record.AgentCertificate = stored.GetDer()
	return record, err
}

// pruneCertificates deletes each certificate that was out of use before its server's oldest job was enqueued.
func (s *sweeper) pruneCertificates(ctx context.Context, l *cluster.Lease) error {
	return store.Prune(ctx, s.store, l.Partition, certificatePrefix, func(r store.Record) (bool, error) {
		stored := new(recordv1.AgentCertificate)
		if err := store.Decode(r, stored); err != nil {
			return false, err
		}
		outOfUse := stored.GetUsedUntil().AsTime().Add(certificateUse)
		if time.Now().Before(outOfUse) {
			return false, nil
		}
		server := fleet.ServerOfKey(path.Dir(r.Key))
		listed := listPrefix(server.TenantID, server.ID)
		older := store.Range{Prefix: listed, Before: listed + store.Number(uint64(outOfUse.UnixNano())), Limit: 1}
		found, err := s.store.Scan(ctx, l.Partition, older)
		return len(found) == 0, err
	})
}

// checkCertificates finds the certificates that jobs name, and that are gone. A record without a certificate
// takes the place of each, until the agent's connection writes the true one.
func (c *jobCheck) checkCertificates(ctx context.Context) (found []store.Inconsistency, _ error) {
	for r, err := range store.AllOf(ctx, c.view, store.Range{Prefix: certificatePrefix, Limit: store.CheckPage}) {
		if err != nil {
			return nil, err
		}
		delete(c.certificates, r.Key)
	}
	empty, err := proto.Marshal(&recordv1.AgentCertificate{UsedUntil: timestamppb.Now()})
	for _, key := range slices.Sorted(maps.Keys(c.certificates)) {
		found = append(found, store.Inconsistency{
			Key: key, Problem: "the certificate with which an agent answered jobs is lost", Outcome: "those jobs have no receipts",
			Repair: store.WriteIf(c.s.Store, c.p, store.Check{Key: key}, store.Write{Key: key, Value: empty}),
		})
	}
	return found, err
}
