<?php

declare(strict_types=1);

namespace Yakgate;

final readonly class Agent
{
    public string $serverId;
    public string $name;
    /** Such as AGENT_STATE_ONLINE. */
    public string $state;
    public bool $connected;
    /** @var array<string, string> */
    public array $labels;
    /** @var list<string> */
    public array $capabilities;

    /** @param array<string, mixed> $json the whole Agent, for the fields that have no property */
    public function __construct(public array $json)
    {
        $this->serverId = $json['server_id'];
        $this->name = $json['name'];
        $this->state = $json['state'];
        $this->connected = $json['connected'];
        $this->labels = $json['labels'];
        $this->capabilities = $json['capabilities'];
    }
}
