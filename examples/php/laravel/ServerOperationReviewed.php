<?php

declare(strict_types=1);

namespace App\Events;

use Illuminate\Foundation\Events\Dispatchable;
use Yakgate\JobState;

/** An operator has resolved a contradicted job again. This state replaces the first outcome. */
final class ServerOperationReviewed
{
    use Dispatchable;

    public function __construct(
        public readonly string $operationId,
        public readonly JobState $state,
    ) {
    }
}
