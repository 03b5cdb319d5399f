<?php

declare(strict_types=1);

namespace App\Events;

use Illuminate\Foundation\Events\Dispatchable;
use Yakgate\JobState;

/** An operation's job has an outcome, from its agent or from an operator. */
final class ServerOperationEnded
{
    use Dispatchable;

    public function __construct(
        public readonly string $operationId,
        public readonly JobState $state,
        public readonly string $summary,
    ) {
    }
}
