<?php

// A small application on Debian's Laravel. It keeps a note in the session, and takes uploads.

declare(strict_types=1);

use Illuminate\Contracts\Debug\ExceptionHandler;
use Illuminate\Foundation\Application;
use Illuminate\Foundation\Exceptions\Handler;
use Illuminate\Foundation\Http\Kernel;
use Illuminate\Http\Request;

require 'Illuminate/autoload.php';

$app = new Application(dirname(__DIR__));
$app->singleton(ExceptionHandler::class, Handler::class);
$app->booted(static function (Application $app): void {
    require $app->basePath('routes.php');
});

$kernel = $app->make(Kernel::class);
$request = Request::capture();
$kernel->terminate($request, $kernel->handle($request)->send());
