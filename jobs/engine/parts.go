package engine

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Each commit rewrites a job's record, and each list reads it, so the record must stay small. A job has
// three parts that can be large: its order, its secrets and its result. A large part is written once, to
// a record of its own. A small part stays in the job's record, which saves most jobs a write and a read.

// inlineBytes is the size of the largest part that stays in the job's record.
const inlineBytes = 2048

const (
	orderPrefix   = "order/"
	secretsPrefix = "secrets/"
	resultPrefix  = "result/"
)

func partKeys(id string) []string {
	return []string{orderPrefix + id, secretsPrefix + id, resultPrefix + id}
}

// storedPartKeys returns the keys of the parts that a job keeps apart.
func storedPartKeys(record *recordv1.Job) (keys []string) {
	sizes := [...]uint32{record.GetOrderBytes(), record.GetSecretsBytes(), record.GetResultBytes()}
	for i, key := range partKeys(record.GetJob().GetId()) {
		if sizes[i] > 0 {
			keys = append(keys, key)
		}
	}
	return keys
}

func orderPart(record *recordv1.Job) *recordv1.JobOrder {
	return &recordv1.JobOrder{Order: record.GetOrder(), Origin: record.GetOrigin()}
}

func resultPart(record *recordv1.Job) *recordv1.JobResult {
	result := record.GetJob().GetResult()
	return &recordv1.JobResult{Answer: record.GetAnswer(), Data: result.GetData(), Artifacts: result.GetArtifacts()}
}

func setOrderPart(record *recordv1.Job, part *recordv1.JobOrder) {
	record.Order, record.Origin = part.GetOrder(), part.GetOrigin()
}

func setResultPart(record *recordv1.Job, part *recordv1.JobResult) {
	if part.GetAnswer() != nil {
		record.Answer = part.GetAnswer()
	}
	if result := record.GetJob().GetResult(); result != nil {
		result.Data, result.Artifacts = part.GetData(), part.GetArtifacts()
	}
}

// hasLargeInlinePart reports whether a record that was just decoded holds a part that belongs apart.
func hasLargeInlinePart(record *recordv1.Job) bool {
	return max(proto.Size(orderPart(record)), len(record.GetSealedSecrets()), proto.Size(resultPart(record))) > inlineBytes
}

// save writes a job's record, and any large part that is not stored yet. The entry keeps its parts.
func (t *txn) save(e *entry) {
	order, secrets, result := orderPart(e.Job), e.GetSealedSecrets(), resultPart(e.Job)
	if size := proto.Size(order); e.GetOrderBytes() == 0 && size > inlineBytes {
		t.tx.Save(orderPrefix+e.id, order)
		e.OrderBytes = uint32(size)
		e.GetJob().Description = descriptionOf(e.Job)
	}
	switch {
	case e.GetSecretsBytes() == 0 && len(secrets) > inlineBytes:
		t.tx.Put(secretsPrefix+e.id, secrets)
		e.SecretsBytes = uint32(len(secrets))
	case e.GetSecretsBytes() > 0 && !jobs.Open(e.state()):
		t.tx.Delete(secretsPrefix + e.id)
		e.SecretsBytes = 0
	}
	switch size := proto.Size(result); {
	case size > inlineBytes:
		t.tx.Save(resultPrefix+e.id, result)
		e.ResultBytes = uint32(size)
	case e.answered && e.GetResultBytes() > 0: // a small answer has replaced a large one
		t.tx.Delete(resultPrefix + e.id)
		e.ResultBytes = 0
	}

	if e.GetOrderBytes() > 0 {
		setOrderPart(e.Job, nil)
	}
	if e.GetSecretsBytes() > 0 {
		e.SealedSecrets = nil
	}
	if e.GetResultBytes() > 0 {
		setResultPart(e.Job, nil)
		if answer := e.GetAnswer(); answer != nil { // the rules must still see that there is an answer
			e.Answer = &agentv1.Frame{Type: answer.GetType()}
		}
	}
	t.tx.SavePacked(jobKey(e.id), e.Job)
	setOrderPart(e.Job, order)
	setResultPart(e.Job, result)
	e.SealedSecrets = secrets
}

// loadOrder reads the parts that a job's request is made from. The commit does not check them, because only
// a rotation changes them without changing the job's record. An error is a readError, or damage.
func (t *txn) loadOrder(ctx context.Context, e *entry) error {
	if (e.GetOrderBytes() == 0 || e.GetOrder() != nil) && (e.GetSecretsBytes() == 0 || e.GetSealedSecrets() != nil) {
		return nil
	}
	stored, err := t.store.Get(ctx, t.server.Partition(), orderPrefix+e.id, secretsPrefix+e.id)
	if err == nil {
		err = addOrder(e.Job, stored[0])
	}
	if isDamaged(err) {
		return err
	}
	if err != nil {
		return readError{err}
	}
	if e.GetSecretsBytes() > 0 {
		e.SealedSecrets = stored[1].Value
	}
	return nil
}

func addOrder(record *recordv1.Job, stored store.Record) error {
	if record.GetOrderBytes() == 0 {
		return nil
	}
	part := new(recordv1.JobOrder)
	err := store.Decode(stored, part)
	setOrderPart(record, part)
	return err
}

func addResult(record *recordv1.Job, stored store.Record) error {
	if record.GetResultBytes() == 0 {
		return nil
	}
	part := new(recordv1.JobResult)
	err := store.Decode(stored, part)
	setResultPart(record, part)
	return err
}

// readState returns a job of any tenant, without the parts that it keeps apart.
func readState(ctx context.Context, s store.Store, id string) (*recordv1.Job, error) {
	id, p, err := parseJobID(id)
	if err != nil {
		return nil, err
	}
	record := new(recordv1.Job)
	found, err := store.Load(ctx, s, p, jobKey(id), record)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, noSuchJob(id)
	}
	return record, nil
}

// readJob returns a job of any tenant, with its order and its result.
func readJob(ctx context.Context, s store.Store, id string) (*recordv1.Job, error) {
	id, p, err := parseJobID(id)
	if err != nil {
		return nil, err
	}
	stored, err := s.Get(ctx, p, jobKey(id), orderPrefix+id, resultPrefix+id)
	if err != nil {
		return nil, err
	}
	if stored[0].Version == 0 {
		return nil, noSuchJob(id)
	}
	record := new(recordv1.Job)
	if err := store.Decode(stored[0], record); err != nil {
		return nil, err
	}
	if err := errors.Join(addOrder(record, stored[1]), addResult(record, stored[2])); err != nil {
		return nil, err
	}
	upgradeCopy(record)
	return record, nil
}

// withParts returns a job with its order and its result. It does not change the record, which may be shared.
func withParts(ctx context.Context, s store.Store, record *recordv1.Job) (*recordv1.Job, error) {
	lacksOrder := record.GetOrderBytes() > 0 && record.GetOrder() == nil
	lacksResult := record.GetResultBytes() > 0 && proto.Size(resultPart(record)) <= inlineBytes
	if !lacksOrder && !lacksResult {
		return record, nil
	}
	id := record.GetJob().GetId()
	stored, err := s.Get(ctx, serverOf(record).Partition(), orderPrefix+id, resultPrefix+id)
	if err != nil {
		return nil, err
	}
	record = proto.CloneOf(record)
	return record, errors.Join(addOrder(record, stored[0]), addResult(record, stored[1]))
}

// addResults reads the large results of several jobs into their records.
func addResults(ctx context.Context, s store.Store, records []*recordv1.Job) error {
	var lacking []*recordv1.Job
	var addresses []store.Address
	for _, record := range records {
		if record.GetResultBytes() > 0 {
			lacking = append(lacking, record)
			addresses = append(addresses, store.Address{
				Partition: serverOf(record).Partition(), Key: resultPrefix + record.GetJob().GetId(),
			})
		}
	}
	for stored, err := range store.EachAcross(ctx, s, addresses) {
		if err == nil {
			err = addResult(lacking[0], stored)
		}
		if err != nil {
			return err
		}
		lacking = lacking[1:]
	}
	return nil
}
