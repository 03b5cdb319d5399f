<?php

// A panel with an SQLite database, and a worker that calls Operations::advance. Its table has only the
// columns that advance needs.
//
//   worker.php DATABASE create COMMAND
//   worker.php DATABASE work ID [SQL [GATE]]   before that SQL: die, or wait for the file GATE
//   worker.php DATABASE show ID

declare(strict_types=1);

require getenv('CLIENT') . '/autoload.php';

function before(string $sql): void
{
    [, , , , $stop, $gate] = $GLOBALS['argv'] + [4 => null, 5 => null];
    if ($stop === null || !str_contains($sql, $stop)) {
        return;
    }
    $gate === null ? posix_kill(getmypid(), 9) : touch("$gate.waiting");
    while (!file_exists($gate)) {
        usleep(10_000);
    }
}

$db = new class ("sqlite:$argv[1]") extends PDO {
    public function prepare(string $query, array $options = []): PDOStatement|false
    {
        before($query);
        return parent::prepare($query, $options);
    }
};
$transaction = function (Closure $body) use ($db): void {
    before('BEGIN');
    $db->beginTransaction();
    $body();
    before('COMMIT');
    $db->commit();
};
$operations = new Yakgate\Operations($db, $transaction, Yakgate\Client::fromProfile(getenv('PROFILE')));

if ($argv[2] === 'create') {
    if (filesize($argv[1]) === 0) {
        $db->exec(file_get_contents(getenv('CLIENT') . '/schema.sql') . 'CREATE TABLE notices (id TEXT)');
        $db->exec('DROP INDEX server_operations_next_poll_at');
        foreach (['review', 'polls', 'next_poll_at'] as $column) {
            $db->exec("ALTER TABLE server_operations DROP COLUMN $column");
        }
    }
    echo $operations->create('web-1', 'SHELL', ['command' => $argv[3]]);
} elseif ($argv[2] === 'work') {
    try {
        do {
            $state = $operations->advance($argv[3], fn () => $db->prepare('INSERT INTO notices VALUES (?)')->execute([$argv[3]]));
        } while (!$state->ended());
        echo 'done';
    } catch (Yakgate\ApiError $error) {
        echo "failed: $error->errorCode";
    }
} else {
    $row = $db->query("SELECT * FROM server_operations WHERE id = '$argv[3]'")->fetch();
    $notices = $db->query('SELECT count(*) FROM notices')->fetchColumn();
    echo $row['job_id'] ? 'a job' : 'no job', ', ', $row['outcome'] ?? 'no outcome', ", $notices notices";
}
