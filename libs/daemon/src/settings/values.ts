import { isIPv6 } from 'node:net';
import { MAX_SOCKET_PATH_BYTES } from '@keybound/files';
import { IdPattern, SpiffeId, TrustDomain } from '@keybound/spiffe';
import { formatDuration, parseDuration } from '@keybound/timing';
import type { Address } from '../listen.js';
import type { ValueType } from './setting.js';

export function text(placeholder: string): ValueType<string> {
  return {
    placeholder,
    parse(input) {
      if (input === '') throw new Error('must not be empty');
      return input;
    },
  };
}

export function oneOf<const T extends string>(...choices: T[]): ValueType<T> {
  return {
    placeholder: choices.join('|'),
    parse(input) {
      const choice = choices.find((candidate) => candidate === input);
      if (choice === undefined) throw new Error(`must be one of ${choices.join(', ')}`);
      return choice;
    },
  };
}

export function integer(min: number, max = 2 ** 31 - 1): ValueType<number> {
  return {
    placeholder: 'N',
    parse(input) {
      const number = /^\d{1,15}$/.test(input) ? Number(input) : NaN;
      if (number >= min && number <= max) return number;
      throw new Error(`must be a whole number from ${min} to ${max}`);
    },
  };
}

/** The value is in milliseconds. */
export function duration(min: string, max: string): ValueType<number> {
  return {
    placeholder: 'DURATION',
    parse(input) {
      const ms = parseDuration(input);
      if (ms >= parseDuration(min) && ms <= parseDuration(max)) return ms;
      throw new Error(`must be from ${min} to ${max}, not ${formatDuration(ms)}`);
    },
  };
}

export const address: ValueType<Address> = {
  placeholder: 'HOST:PORT',
  parse(input) {
    const [, ipv6, name, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(input) ?? [];
    const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name;
    if (host === undefined || Number(port) > 65535) {
      throw new Error('must be HOST:PORT, such as 127.0.0.1:8081, or :PORT for every address');
    }
    return { host, port: Number(port) };
  },
};

/** The value has no trailing slash. */
export const httpsOrigin: ValueType<string> = {
  placeholder: 'URL',
  parse(input) {
    const url = URL.canParse(input) ? new URL(input) : undefined;
    if (url?.protocol === 'https:' && url.href === `${url.origin}/`) return url.origin;
    throw new Error('must be an https:// URL with no path, such as https://localhost:8443');
  },
};

export const file = text('FILE');
export const directory: ValueType<string> = {
  placeholder: 'DIR',
  parse(input) {
    // A missing folder is created, so this would quietly make one named "~".
    if (/^~(\/|$)/.test(input)) throw new Error('must not start with "~", which only a shell expands');
    return text('DIR').parse(input);
  },
};
export const logLevel = oneOf('debug', 'info', 'warn', 'error');
export const spiffeId: ValueType<SpiffeId> = { placeholder: 'SPIFFE_ID', parse: (input) => SpiffeId.parse(input) };
export const idPattern: ValueType<IdPattern> = { placeholder: 'SPIFFE_ID', parse: (input) => IdPattern.parse(input) };
export const trustDomain: ValueType<TrustDomain> = { placeholder: 'NAME', parse: (input) => TrustDomain.parse(input) };

export const namespacedName: ValueType<{ readonly namespace: string; readonly name: string }> = {
  placeholder: 'NAMESPACE/NAME',
  parse(input) {
    const [, namespace, name] = /^([a-z0-9][a-z0-9-]{0,62})\/([a-z0-9][a-z0-9.-]{0,252})$/.exec(input) ?? [];
    if (namespace && name) return { namespace, name };
    throw new Error('must be NAMESPACE/NAME, in lower case');
  },
};

/** Also as it is written in SPIFFE_ENDPOINT_SOCKET, after `unix:` or `unix://`. */
export const socketPath: ValueType<string> = {
  placeholder: 'PATH',
  parse(input) {
    const path = input.replace(/^unix:(\/\/)?/, '');
    if (path !== '' && !path.includes('\0') && Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
    throw new Error(`a socket's path must have from 1 to ${MAX_SOCKET_PATH_BYTES} bytes`);
  },
};

/** The URL is in a closure, so that printing the settings cannot show its password. */
export const redisUrl: ValueType<() => string> = {
  placeholder: 'URL',
  parse(input) {
    if (/^rediss?:\/\/[^/?#]+(\/\d*)?$/.test(input) && URL.canParse(input)) return () => input;
    throw new Error('must be redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS');
  },
};
