<?php

declare(strict_types=1);

namespace Yakgate;

final readonly class Job
{
    public string $id;
    public string $type;
    public JobState $state;
    public string $serverId;
    public string $idempotencyKey;
    public string $traceId;
    /** Null until there is a result. */
    public ?int $exitCode;
    public string $summary;
    /** Empty in a list of jobs. */
    public string $output;
    /** The command printed more than the gateway keeps, so $output has a gap. */
    public bool $truncated;
    public ?ApiError $error;
    /** The operator who settled the job while it was unknown, or empty. */
    public string $resolvedBy;
    /** What the agent reported after an operator had resolved the job. Null until it has. */
    public ?JobState $reportedState;
    /** The agent's report disagreed with the operator. $state is the latest verdict, and the result is the agent's. */
    public bool $contradicted;
    /** The operator who resolved the job again after it was contradicted, or empty. */
    public string $reviewedBy;

    /** @param array<string, mixed> $json the whole Job, for the fields that have no property */
    public function __construct(public array $json)
    {
        $this->id = $json['id'];
        $this->type = $json['type'];
        $this->state = JobState::from($json['state']);
        $this->serverId = $json['server_id'];
        $this->idempotencyKey = $json['idempotency_key'];
        $this->traceId = $json['trace_id'];
        $this->exitCode = $json['result']['exit_code'] ?? null;
        $this->summary = $json['result']['summary'] ?? '';
        $this->output = $json['result']['output'] ?? '';
        $this->error = isset($json['error']) ? ApiError::fromJson($json['error']) : null;
        $this->truncated = $json['result']['truncated'] ?? false;
        $this->resolvedBy = $json['resolved_by'] ?? '';
        $this->reportedState = JobState::tryFrom($json['reported_state'] ?? '');
        $this->contradicted = $json['contradicted'] ?? false;
        $this->reviewedBy = $json['reviewed_by'] ?? '';
    }

    /** Whether the job is contradicted, and no operator has reviewed it. Treat such a job as unknown. */
    public function needsReview(): bool
    {
        return $this->contradicted && $this->reviewedBy === '';
    }

    /** Whether the job has ended, and neither a late result nor a review is still to come. */
    public function settled(): bool
    {
        if ($this->contradicted) {
            return !$this->needsReview();
        }
        return $this->state->ended() && ($this->resolvedBy === '' || $this->reportedState !== null);
    }
}
