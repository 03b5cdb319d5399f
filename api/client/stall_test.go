package client_test

import (
	"slices"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func TestAWatchResumesAfterTheGatewayCutItForNotReading(t *testing.T) {
	f := startFlaky(t, func(*flaky, int) error { return fault.Retry(fault.Timeout, "the caller read nothing") })
	var got []uint64
	for update, err := range connect(t, f.profile, client.WithRetry(0)).WatchJob(t.Context(), new(apiv1.WatchJobRequest)) {
		if err != nil {
			t.Fatal(err)
		}
		if chunk := update.GetOutput(); chunk != nil {
			got = append(got, chunk.GetSeq())
		}
	}
	if !slices.Equal(got, []uint64{2, 4, 6}) {
		t.Errorf("got the chunks %v", got)
	}
}

func TestAnUnknownOutcomeFromTheGatewayIsNotRetried(t *testing.T) {
	f := startFlaky(t, func(*flaky, int) error { return fault.New(fault.OutcomeUnknown, "it may be stored") })
	_, err := connect(t, f.profile).Tokens.CreateToken(t.Context(), new(apiv1.CreateTokenRequest))
	if calls, _, _ := f.seen(); len(calls) != 1 || failure(t, err).Code != fault.OutcomeUnknown {
		t.Errorf("%d calls gave %v", len(calls), err)
	}
}
