package integrity

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/checksum"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// indexPasses bounds how often a partition's indexes are checked and repaired. Lost jobs take one
// pass and the rest another. More are needed only while other gateways change the same records.
const indexPasses = 8

// Repair corrects or sets aside each damaged record, and then builds the indexes again from the records
// that are left. It calls save with the damaged bytes, which must be durable when save returns.
// It can be cut short and called again.
func (c Checker) Repair(ctx context.Context, save func([]checksum.Finding) error) (*apiv1.StoreReport, error) {
	report := new(apiv1.StoreReport)
	for p := range store.Partition(store.Partitions) {
		err := c.verify(ctx, p, report, func(found []checksum.Finding) error {
			if err := save(found); err != nil {
				return err
			}
			return c.repairRecords(ctx, found, report)
		})
		if err != nil {
			return nil, err
		}
		if err := c.repairIndexes(ctx, p, report); err != nil {
			return nil, err
		}
	}
	return report, nil
}

func (c Checker) repairRecords(ctx context.Context, found []checksum.Finding, report *apiv1.StoreReport) error {
	for _, f := range found {
		err := c.Store.Repair(ctx, f)
		if errors.Is(err, store.ErrConflict) {
			continue // Another gateway has written the record since.
		}
		if err != nil {
			return err
		}
		d := describe(f)
		d.Outcome = "corrected"
		if !f.Correctable {
			d.Outcome = "set aside"
			warn(report, consequenceOf(f.Key))
		}
		add(report, d)
	}
	return nil
}

func (c Checker) repairIndexes(ctx context.Context, p store.Partition, report *apiv1.StoreReport) error {
	for range indexPasses {
		found, err := c.inconsistencies(ctx, p)
		if err != nil {
			return err
		}
		repairs := 0
		for _, i := range found {
			if i.Repair == nil {
				warn(report, i.Problem)
				continue
			}
			repairs++
			if err := i.Repair(ctx); err == nil {
				add(report, &apiv1.StoreDamage{Partition: uint32(p), Key: printable(i.Key), Problem: i.Problem, Outcome: i.Outcome})
			} else if !errors.Is(err, store.ErrConflict) {
				return err
			}
		}
		if repairs == 0 {
			return nil
		}
	}
	return fault.Retry(fault.Unavailable,
		"the indexes of partition %d keep changing during their repair; stop the other gateways, and repair again", p)
}

// Record appends the event that tells a tenant of a repair.
func (c Checker) Record(ctx context.Context, tenantID string, report *apiv1.StoreReport) error {
	details := map[string]string{"damaged": strconv.FormatUint(report.GetDamaged(), 10), "saved_in": report.GetSavedIn()}
	return store.Update(ctx, c.Store, store.PartitionOf(tenantID), func(tx *store.Txn) error {
		audit.Append(tx, &apiv1.Event{Type: audit.StoreRepaired, TenantId: tenantID, Actor: audit.ByGateway, Details: details})
		return nil
	})
}

func warn(report *apiv1.StoreReport, warning string) {
	if warning != "" && !slices.Contains(report.GetWarnings(), warning) {
		report.Warnings = append(report.Warnings, warning)
	}
}

// consequences says what the operator must do about a lost record, by the prefix of its key. The first
// prefix that matches counts. An empty text means that the gateway makes such a record again.
var consequences = []struct {
	prefixes []string
	text     string
}{
	{
		[]string{"job/"},
		"A job whose record is lost is unknown. `yakgate events --job ID` has its history, and `yakgate job resolve` settles it.",
	},
	{
		[]string{"order/", "secrets/", "result/"},
		"A job has lost its args or its result's data, and has no receipt. If it was waiting, it is rejected.",
	},
	{
		[]string{"job-certificate/"},
		"An agent's certificate is lost, so the jobs that it answered have no receipts. " +
			"If the agent still has that certificate, its next job brings them back.",
	},
	{[]string{"output/"}, "Some output is lost."},
	{
		[]string{"agent/", "opamp/agent/"},
		"An agent whose record is lost is refused, and its waiting jobs are cancelled. " +
			"Enrol it again with `yakgate token create --server-id ID --replace`.",
	},
	{
		[]string{"access/key/"},
		"An API key whose record is lost is refused. Make another. For the gateway's own, remove admin.json before the next start.",
	},
	{[]string{"access/tenant"}, "A tenant whose record is lost cannot be used. Restore a backup."},
	{[]string{"enrollment/"}, "A token whose record is lost is refused. Make another."},
	{[]string{"expected/"}, "Jobs that wait for a server to enrol may be held when it does. Release them."},
	{
		[]string{"blob/install/", "blob-chunk/install/"},
		"An install line may fail to download its files. Make a new one with `yakgate token create --install`.",
	},
	{[]string{"keyed-call/"}, "An idempotency key is forgotten, so a repeat of its call would act again."},
	{[]string{"webhook/"}, "A webhook whose record is lost gets no more events. Create it again."},
	{
		[]string{"batch/", "batch-request/", "batch-target/"},
		"A batch that has lost a record starts no more jobs. Those that it has started are listed as before.",
	},
	{
		[]string{"item/", "item-body/", "rollout", "blob"},
		"A configuration, package or roll-out has lost a record. Apply or upload it again, " +
			"since agents may otherwise be told to remove it.",
	},
	{[]string{"audit/"}, "The audit log reports a fork, and the audit folder keeps both branches."},
	{
		[]string{
			"queue/", "lane/", "due/", "list/", "outbox/", "alias/", "held/", "status/", "gateway/",
			"batch-list/", "batch-open/", "webhook-changed", "webhook-checkpoint", "lock/",
		},
		"",
	},
}

func consequenceOf(key string) string {
	if key == "" {
		return "An event that is lost reads as " + audit.EventLost + ". If it had been sealed, the audit folder still has it."
	}
	for _, c := range consequences {
		if slices.ContainsFunc(c.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }) {
			return c.text
		}
	}
	return "Some records are lost. If something is missing afterwards, create it again or restore a backup."
}
