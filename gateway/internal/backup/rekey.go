package backup

import (
	"context"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// rekeyAndFinish is finishRestore for a backup that may be older than a rotation. It first moves the records whose keys
// have been retired since. A record whose keys were retired before the backup was made stays refused.
func rekeyAndFinish(ctx context.Context, to Target, report *apiv1.RestoreReport) error {
	then, trustsRetired := to.Keys.AsOf(report.GetCredentialsGeneration())
	if !trustsRetired {
		return finishRestore(ctx, to, report)
	}
	if err := to.NewMover(to.Store, then).MoveAll(ctx); err != nil {
		return err
	}
	if err := finishRestore(ctx, to, report); err != nil {
		return err
	}
	report.Warnings = append(report.Warnings, "The backup was made under a store secret that is retired now. "+
		"If that secret was stolen, the thief could have made this file: check that it is your own copy.")
	return nil
}
