<?php

declare(strict_types=1);

namespace App;

/**
 * Stops the process just before a statement that contains the text in STOP_BEFORE.
 * The process waits for the file in GATE, or kills itself if there is none.
 */
final class InterruptibleStatement extends \PDOStatement
{
    /** @param ?array<mixed> $params */
    public function execute(?array $params = null): bool
    {
        $text = getenv('STOP_BEFORE');
        $gate = getenv('GATE');
        if ($text !== false && str_contains($this->queryString, $text)) {
            $gate === false ? posix_kill(getmypid(), 9) : touch("$gate.waiting");
            while (!file_exists((string) $gate)) {
                usleep(10_000);
            }
        }
        return parent::execute($params);
    }
}
