package datastore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// The values of survives_restart in the data of a promotion.
const (
	survives        = "yes"
	doesNotSurvive  = "no"
	survivalUnknown = "unknown"
)

// persistence says whether a primary will still be one after its next restart.
type persistence struct {
	SurvivesRestart string `json:"survives_restart"`
	// explanation continues the sentence "it is a primary now".
	explanation string
}

var persisted = persistence{survives, "and stays one after a restart"}

func notPersisted(format string, args ...any) persistence {
	return persistence{doesNotSurvive, "but will be a replica again after a restart: " + fmt.Sprintf(format, args...)}
}

func perhapsPersisted(format string, args ...any) persistence {
	return persistence{survivalUnknown, "but will be a replica again after a restart if " + fmt.Sprintf(format, args...)}
}

// promotionResult describes a datastore that is a primary. promoted says that this job made it one.
func promotionResult(promoted bool, p persistence) (command.Result, error) {
	summary := "it is a primary already, "
	if promoted {
		summary = "it is a primary now, "
	}
	data, err := json.Marshal(p)
	return command.Result{Summary: summary + p.explanation, Changed: promoted, Data: data}, err
}

// promotionUnknown returns the result of a promotion that was sent and got no answer.
func promotionUnknown(cause error) (command.Result, error) {
	const warning = "it may be a primary now: read DATASTORE_INFO before you promote another"
	return command.Result{Summary: warning, Changed: true}, fault.New(fault.ExecutionFailed, "%w; %s", cause, warning)
}

// promote makes Redis a primary, and has it save that in its configuration file. For a Redis that is a primary
// already it does only the second, so repeating it completes a promotion that could not be saved.
func (r redis) promote(ctx context.Context, conn respConn) (command.Result, error) {
	info, err := conn.info(ctx)
	if err != nil {
		return command.Result{}, err
	}
	wasReplica := info.role() != primary
	if wasReplica {
		_, err = conn.do(ctx, "REPLICAOF", "NO", "ONE")
		if _, refused := errors.AsType[redisError](err); refused {
			return command.Result{}, err
		} else if err != nil {
			return promotionUnknown(err)
		}
	}
	p, rewritten := r.persistPromotion(ctx, conn, info["config_file"])
	result, err := promotionResult(wasReplica, p)
	result.Changed = wasReplica || rewritten
	return result, err
}

// onCommandLine is the doubt that remains when no configuration file has replicaof. Redis does not say what its
// command line was.
const onCommandLine = "it is started with --replicaof; remove that from its command line"

// persistPromotion has Redis rewrite its configuration file, unless that is known to have no replicaof directive.
func (r redis) persistPromotion(ctx context.Context, conn respConn, file string) (p persistence, rewritten bool) {
	if file == "" {
		return perhapsPersisted(onCommandLine), false
	}
	before, err := r.findReplicaOf(file)
	if err == nil && before == "" {
		return perhapsPersisted(onCommandLine), false
	}
	_, rewriteErr := conn.do(ctx, "CONFIG", "REWRITE")
	p = r.checkRewrite(file, before != "", rewriteErr)
	// The file may show a rewrite whose answer was lost.
	return p, rewriteErr == nil || p == persisted
}

// checkRewrite returns persisted only if the replicaof directive was seen before CONFIG REWRITE, and is gone.
// That command does not change an included file.
func (r redis) checkRewrite(file string, seenBefore bool, rewriteErr error) persistence {
	after, err := r.findReplicaOf(file)
	switch {
	case after != "" && rewriteErr != nil:
		return notPersisted("remove replicaof from %s, because CONFIG REWRITE failed (%v)", after, rewriteErr)
	case after != "":
		return notPersisted("remove replicaof from %s, which CONFIG REWRITE does not change", after)
	case seenBefore && err == nil:
		return persisted
	case rewriteErr != nil:
		return perhapsPersisted("%s has replicaof; remove that, because CONFIG REWRITE failed (%v)", file, rewriteErr)
	}
	return perhapsPersisted("its command line or an included file has replicaof; "+
		"Redis has rewritten %s, which the agent cannot read to check", file)
}
