export { FileError, type FileErrorCode } from './file-error.js';
export { createFileFrom, decodeLines, readChunks } from './large-files.js';
export { prepareFolder, requireRoom } from './prepare-folder.js';
export { decodeText, readBytes, readStream, readText } from './read.js';
export { bareToken, unwrapBase64 } from './saved-forms.js';
export { lockFolder, LOCK_FILE, MAX_SOCKET_PATH_BYTES, removeDeadSocket } from './sockets.js';
export { createFileOnce, createFolder, replaceFile, replaceFiles, syncFolderOf } from './write.js';
export { explainYamlError } from './yaml-error.js';
