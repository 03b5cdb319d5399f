package webhook

import (
	"log/slog"
	"testing"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestADeliveryThatOutlastsARotationDoesNotPutTheOldSecretsBack(t *testing.T) {
	r := newRig(t)
	keys, id := r.config.Keys, r.create(receive(t, nil).URL).GetWebhook().GetId()
	stored := r.record(id)
	d := &delivery{
		Service: r.Service, partition: store.PartitionOf(tenant), key: stored.Key, log: slog.New(slog.DiscardHandler),
		record: expect.Must(r.decode(stored.Key, stored.Value)), statusChanged: true,
	}
	expect.Must(keys.Rotate(1, nil))
	expect.Must(keys.Rotate(2, nil))
	expect.OK((&rekey.Mover{Store: r.config.Store, Keys: keys, Rules: []rekey.Rule{RekeyRule(keys)}}).MoveAll(t.Context()))
	expect.Must(keys.Rotate(3, nil))
	d.report = func(progress) {}
	d.save(t.Context(), true)

	record := expect.Must(r.decode(stored.Key, r.record(id).Value))
	for _, encrypted := range [][]byte{record.GetSealedUrl(), record.GetSealedKey()} {
		if _, err := keys.Decrypt(encrypted, []byte(stored.Key)); err != nil || d.statusChanged {
			t.Errorf("the save is still due: %v; decrypting gives %v", d.statusChanged, err)
		}
	}
}
