package maintenance

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// checkStore opens the store, and checks its owner, its records and its indexes.
func (s *doctor) checkStore(ctx context.Context) (string, error) {
	c := s.config
	dir := datadir.Dir(c.DataDir)
	if _, err := os.Stat(dir.StoreFile()); c.Redis.URL == "" && os.IsNotExist(err) {
		if dir.HasServed() {
			return "", fmt.Errorf("there is no %s, although a gateway has run here; name its Redis with --store, or restore a backup",
				dir.StoreFile())
		}
		return "the first start creates it", nil
	}
	db, err := dir.OpenStore(ctx, datadir.Redis(c.Redis), c.Logger)
	if err != nil {
		return "", err
	}
	defer db.Close()
	pin := s.keys.Pin()
	if _, err := datadir.CheckOwner(ctx, db, &pin); err != nil {
		return "", err
	}
	if db.Outdated() {
		return fmt.Sprintf("usable with these credentials; the next start upgrades it to format %d", store.Format), nil
	}
	checker, err := newChecker(c, db, s.keys)
	if err != nil {
		return "", err
	}
	var last *apiv1.CheckStoreResponse
	err = checker.Check(ctx, func(next *apiv1.CheckStoreResponse) error {
		last = next
		return nil
	})
	if err != nil {
		return "", err
	}
	return verdictOn(last.GetReport())
}

// checkRunningStore has the running gateway check its store, since no other process can open an embedded one.
func (s *doctor) checkRunningStore(ctx context.Context) (string, error) {
	profile, err := client.LoadProfile(datadir.Dir(s.config.DataDir).ProfileFile())
	if errors.Is(err, fs.ErrNotExist) {
		return "not checked, because a running gateway's store is checked with the key in admin.json, which is missing", nil
	}
	if err != nil {
		return "", err
	}
	api, err := client.New(profile)
	if err != nil {
		return "", err
	}
	defer api.Close()
	stream, err := api.Admin.CheckStore(ctx, new(apiv1.CheckStoreRequest))
	var reply *apiv1.CheckStoreResponse
	for err == nil && !reply.GetDone() {
		reply, err = stream.Recv()
	}
	if fault.Is(err, fault.Unauthorized) {
		return "not checked, because the gateway refuses the key in admin.json; " +
			"remove that file and restart the gateway to get a new key", nil
	}
	if err != nil {
		return "", err
	}
	return verdictOn(reply.GetReport())
}

// verdictOn turns a report into a finding that names the first few damaged records.
func verdictOn(report *apiv1.StoreReport) (string, error) {
	const named = 10
	if report.GetDamaged() == 0 {
		return fmt.Sprintf("%d records and %d events are intact, and the indexes match them",
			report.GetRecords(), report.GetEvents()), nil
	}
	var places []string
	for _, d := range report.GetDamage()[:min(len(report.GetDamage()), named)] {
		places = append(places, Place(d)+": "+d.GetProblem())
	}
	return "", fmt.Errorf("it is damaged in %d place(s): %s. Stop the gateway, and run `yakgate repair`",
		report.GetDamaged(), strings.Join(places, "; "))
}

// Place says where a piece of damage is.
func Place(d *apiv1.StoreDamage) string {
	switch {
	case d.GetKey() != "":
		return d.GetKey()
	case d.GetEventSeq() != 0:
		return fmt.Sprintf("event %d of partition %d", d.GetEventSeq(), d.GetPartition())
	}
	return "the store's file"
}
