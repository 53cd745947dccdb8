#!/usr/bin/env perl

# Reloads that add or remove load_module, and fail after nginx has built its chain of filters.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t      = SignedUrls::Nginx->new(plain => 1, expected => 'exited on signal 9')->serve('/v/main.m3u8');
my $module = $t->{module};
plan skip_all => 'the module is linked into this nginx, so a reload cannot add it' if !$module;

$t->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }');
my $server    = 'server { listen 127.0.0.1:%%PORT%%; }';
my $protected = "signed_urls_config policy.yaml; $server";

sub reload_with {
    my ($library, $http) = @_;
    $t->{module} = $library;
    return $t->configure($http)->reload;
}

sub replace_worker {
    my ($worker) = $t->workers;
    kill KILL => $worker;
    wait_for('a new worker', sub { grep { $_ != $worker } $t->workers });
    return;
}

sub is_loaded { return slurp('/proc/' . $t->pid . '/maps') =~ /\Q$module\E/ }

$t->{module} = '';
$t->start($server);

ok reload_with($module, $protected), 'a reload adds the module';
ok is_loaded(),                      'its library is loaded';
ok reload_with('', $server),         'a reload removes the module';
ok !is_loaded(),                     'its library is unloaded, so a later reload can bring a new version';

my %faults = (
    'an unknown variable'         => 'add_header X-Unknown $unknown;',
    'a log that cannot be opened' => 'server { listen 127.0.0.1:%%PORT%%; server_name other; access_log %%DIR%%/absent/access.log; }',
);
for my $fault (sort keys %faults) {
    ok !reload_with($module, "$protected $faults{$fault}"), "$fault: the reload that adds the module fails";
    replace_worker();
    is $t->body('/v/main.m3u8'), '/v/main.m3u8', "$fault: a new worker serves the old configuration";
}

# As root, the master reads the list, and finds only at the very end that the workers' user cannot.
$t->write('listed.yaml' => "revocations: revoked\ndefault: { algorithm: cloudflare, secret: right-secret }", revoked => '');
chmod 0, $t->dir . '/revoked';
$t->configure("signed_urls_config listed.yaml; $server");
$t->write('nginx.conf' => slurp($t->dir . '/nginx.conf') =~ s/user root;/'user nobody ' . getgrgid((getpwnam 'nobody')[3]) . ';'/er);
ok !$t->reload, 'a list that workers cannot read: the reload that adds the module fails';
replace_worker();
is $t->body('/v/main.m3u8'), '/v/main.m3u8', 'a list that workers cannot read: a new worker serves the old configuration';

ok reload_with($module, $protected), 'a corrected reload adds the module';
is $t->body('/v/main.m3u8'), 'status 403', 'its policy is enforced';
like $t->request(cloudflare(path => '/v/main.m3u8'))->{'set-cookie'}, qr/^ex-sec-session=/, 'and its filter runs';

ok !reload_with($module, "$protected $faults{'an unknown variable'}"), 'a later reload fails';
replace_worker();
like $t->request(cloudflare(path => '/v/main.m3u8'))->{'set-cookie'}, qr/^ex-sec-session=/, 'and the filter still runs in a new worker';

$t->stop;
done_testing;
