<?php

// A panel with an SQLite database, and a queue worker that runs the Laravel job.
//
//   worker.php DATABASE create COMMAND
//   worker.php DATABASE work ID [SQL [GATE]]   before that SQL: die, or wait for the file GATE
//   worker.php DATABASE show ID

declare(strict_types=1);

// As much of Laravel as the job uses.
namespace Illuminate\Contracts\Queue { interface ShouldQueue {} }
namespace Illuminate\Bus { trait Queueable {} }
namespace Illuminate\Foundation\Bus { trait Dispatchable {} }
namespace Illuminate\Queue {
    trait InteractsWithQueue
    {
        public string $fate = 'done';
        public function release(int $delay): void { $this->fate = 'released'; }
        public function fail(\Yakgate\ApiError $error): void { $this->fate = "failed: $error->errorCode"; }
    }
}

namespace App\Events {
    final class ServerOperationEnded
    {
        public static function dispatch(string $id): void
        {
            $GLOBALS['db']->prepare('INSERT INTO notices VALUES (?)')->execute([$id]);
        }
    }
}

namespace {
    require getenv('CLIENT') . '/autoload.php';
    require getenv('CLIENT') . '/laravel/RunServerOperation.php';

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
        }
        echo $operations->create('web-1', 'SHELL', ['command' => $argv[3]]);
    } elseif ($argv[2] === 'work') {
        do {
            $job = new App\Jobs\RunServerOperation($argv[3]);
            $job->handle($operations);
        } while ($job->fate === 'released');
        echo $job->fate;
    } else {
        $row = $db->query("SELECT * FROM server_operations WHERE id = '$argv[3]'")->fetch();
        $notices = $db->query('SELECT count(*) FROM notices')->fetchColumn();
        echo $row['job_id'] ? 'a job' : 'no job', ', ', $row['outcome'] ?? 'no outcome', ", $notices notices";
    }
}
