package console

import (
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// retryView is the preview of a retry. It is a GET, because a preview stores nothing.
type retryView struct {
	basePage
	Forecast forecast
	Batch    *apiv1.Batch
	// Skipped and Unknown say which servers are taken besides those that failed or could not be reached.
	Skipped, Unknown bool
	// IgnoreUnreachable and MaxFailures are the retry's plan. An empty MaxFailures keeps the batch's.
	IgnoreUnreachable bool
	MaxFailures       string
	LeftOut           *apiv1.BatchCounts
	// LatestID is the newest batch of the chain, as of this preview. It is empty if the preview was refused.
	LatestID string
}

// previewRetry returns both a page and an error if the error should be shown on the page's form.
func (v *request) previewRetry() (*retryView, error) {
	if err := v.may("BatchService/RetryBatch"); err != nil {
		return nil, err
	}
	b, err := v.batches.GetBatch(v.ctx, &apiv1.GetBatchRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	if b.GetSigned() {
		return nil, fault.New(fault.WrongState, "a backend signed this batch's orders, so only that backend can retry it")
	}
	page := &retryView{
		basePage: v.basePage("retry", "Retry"), Batch: b, Skipped: v.text("skipped") != "", Unknown: v.text("unknown") != "",
		IgnoreUnreachable: b.GetPlan().GetIgnoreUnreachable(), MaxFailures: v.text("max_failures"),
	}
	if v.text("plan") != "" { // A browser sends nothing for a box that is not ticked, so the form marks itself.
		page.IgnoreUnreachable = v.text("ignore_unreachable") != ""
	}
	preview, err := v.batches.PreviewRetry(v.ctx, &apiv1.PreviewRetryRequest{
		Id: b.GetId(), IncludeSkipped: page.Skipped, IncludeUnknown: page.Unknown,
		IgnoreUnreachable: &page.IgnoreUnreachable, MaxFailures: page.MaxFailures,
	})
	if err != nil {
		if fault.FromStatus(err).Code == fault.InvalidArgs {
			return page, err
		}
		return nil, err
	}
	page.Forecast = forecastOf(preview.GetPreview())
	page.LeftOut = preview.GetLeftOut()
	page.LatestID = preview.GetLatestId()
	return page, nil
}

func retryPage(v *request) (view, error) {
	page, err := v.previewRetry()
	if page == nil {
		return nil, err
	}
	return withError(page, err)
}

// confirmRetry starts the retry that a preview showed. If anything has changed since, it shows a new preview.
func confirmRetry(v *request) (view, error) {
	if err := v.may("BatchService/RetryBatch"); err != nil {
		return nil, err
	}
	key := v.idempotencyKey()
	if id := v.retryWithKey(v.text("latest"), key); id != "" {
		return v.goTo(nil, "batches", id)
	}
	page, err := v.previewRetry()
	if err == nil && (page.Forecast.Digest != v.text("targets") || page.LatestID != v.text("latest")) {
		err = errTargetsChanged
	}
	if err == nil {
		var made *apiv1.Batch
		made, err = v.batches.RetryBatch(v.ctx, &apiv1.RetryBatchRequest{
			Id: page.Batch.GetId(), IdempotencyKey: key, IncludeSkipped: page.Skipped, IncludeUnknown: page.Unknown,
			IgnoreUnreachable: &page.IgnoreUnreachable, MaxFailures: page.MaxFailures,
		})
		if err == nil {
			return v.goTo(nil, "batches", made.GetId())
		}
	}
	// The other click of a double click may have started the retry meanwhile.
	if id := v.retryWithKey(v.text("latest"), key); id != "" {
		return v.goTo(nil, "batches", id)
	}
	if page == nil {
		return nil, err
	}
	return withError(page, err)
}

// retryWithKey returns the ID of a batch's retry if that retry has the idempotency key, and otherwise "".
func (v *request) retryWithKey(batchID, key string) string {
	retried, _ := v.batchSummary(batchID) // A batch that cannot be read has no known retry.
	retry, _ := v.batchSummary(retried.GetRetriedBy())
	if key == "" || retry.GetIdempotencyKey() != key {
		return ""
	}
	return retry.GetId()
}
