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
    public ?ApiError $error;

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
    }
}
